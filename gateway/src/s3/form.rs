//! PostObject: an upload from an HTML form. Its fields come first, so access is decided before the file is read, and
//! the file streams like any other body.

use std::{collections::BTreeMap, ops::RangeInclusive};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, channel::oneshot, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header::*, request::Parts};
use ring::hmac;
use s3s::{
    HttpResponse,
    dto::{PostResponse, Tagging},
    path::S3Path,
    post_policy::{PostPolicy, PostPolicyCondition},
};
use strew_store::Millis;

use super::{
    call::Call,
    caller::{Caller, Need},
    context::Context,
    credentials::with_key,
    error::{Error, Result, refusal, require},
    guards::{self, Inbound, sigv4},
    metadata, put, tagging, wire,
};
use crate::access::Keyring;

/// How much of a form may precede its file.
const FIELD_BYTES: usize = 64 << 10;

/// The boundary of a request that is a form. With a query it is another call, and the type may be its object's.
pub fn boundary(head: &Parts) -> Option<String> {
    let is_other = || wire::query(&head.uri).any(|(name, _)| ["uploads", "uploadId", "delete"].contains(&&*name));
    if head.method != Method::POST || is_other() {
        return None;
    }
    multer::parse_boundary(wire::header(&head.headers, "content-type")?).ok()
}

pub async fn post_object(
    context: &Context,
    head: &Parts,
    path: &S3Path,
    boundary: String,
    body: Inbound,
) -> Result<HttpResponse> {
    let name = path.as_bucket().ok_or_else(|| refusal!(MethodNotAllowed, "a form is posted to a bucket"))?;
    let (mut fields, file) = Fields::read(boundary, body.clone()).await?;
    let key =
        fields.0.get_mut("key").ok_or_else(|| refusal!(InvalidArgument, "the form needs a key before its file"))?;
    *key = key
        .replace("${filename}", file.file_name().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or_default());
    let key = key.clone();
    require!(key.len() <= strew_store::limits::KEY_BYTES, KeyTooLongError, "a key is at most 1024 bytes long");

    let Context { store, keys, settings } = context;
    let caller = Caller::new(keys, fields.signer(keys, settings.signature_v2)?, settings.public_access)?;
    let sizes = fields.check_policy(store.now(), name)?;
    let bucket = store.bucket(name).await?;
    caller.require(Need::Write, &bucket, &key)?;

    let mut call = Call::new(context.clone(), caller, bucket, fields.headers()?, body);
    wire::set(&mut call.headers, HOST, guards::host(head));
    let mut metadata = metadata::from_request(&call, &key)?;
    if let Some(xml) = fields.get("tagging") {
        metadata.tags = tagging::from_set(wire::from_xml::<Tagging>(xml)?.tag_set, tagging::OBJECT_TAGS)?;
    }
    let object = put::store(&mut call, &key, metadata, within(sizes, file.map_err(malformed))).await?;
    Ok(respond(call, &fields, &key, &format!("\"{}\"", object.etag)))
}

/// A form's fields, by their names in lower case.
struct Fields(BTreeMap<String, String>);

impl Fields {
    /// The parser is given the start of the body, and no more until it has reached the file: so what it buffers
    /// for an unknown caller is bounded.
    async fn read(boundary: String, mut body: Inbound) -> Result<(Self, multer::Field<'static>)> {
        let mut start = Vec::new();
        while start.len() < FIELD_BYTES
            && let Some(frame) = body.try_next().await?
        {
            start.extend_from_slice(&frame);
        }
        let mut start = Bytes::from(start);
        let excess = start.split_off(start.len().min(FIELD_BYTES));
        let is_all = start.len() < FIELD_BYTES;
        let (open, gate) = oneshot::channel::<()>();
        let rest = gate.map(|_| stream::iter([Ok(excess)]).chain(body)).flatten_stream().take(if is_all {
            0
        } else {
            usize::MAX
        });
        let mut form = multer::Multipart::new(stream::iter([Ok(start)]).chain(rest), boundary);

        let parse = async {
            let mut fields = BTreeMap::new();
            while let Some(field) = form.next_field().await.map_err(malformed)? {
                let name = field.name().unwrap_or_default().to_ascii_lowercase();
                if name == "file" {
                    return Ok((Self(fields), field));
                }
                let value = String::from_utf8(field.bytes().await.map_err(malformed)?.into());
                let value = value.map_err(|_| refusal!(MalformedPOSTRequest, "the field {name:?} is not UTF-8"))?;
                require!(!fields.contains_key(&name), InvalidArgument, "the field {name:?} is given twice");
                fields.insert(name, value);
            }
            Err(refusal!(IncorrectNumberOfFilesInPostRequest, "the form has no field named file"))
        };
        let parsed = parse.now_or_never();
        drop(open);
        parsed.ok_or_else(|| {
            refusal!(MaxPostPreDataLengthExceededError, "the fields before the file take at most 64 KiB")
        })?
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn required(&self, name: &str) -> Result<&str> {
        self.get(name).ok_or_else(|| refusal!(InvalidArgument, "a signed form needs the field {name}"))
    }

    /// The key that signed the policy, or `None` if the form is anonymous.
    fn signer(&self, keys: &Keyring, allow_v2: bool) -> Result<Option<&str>> {
        if self.get("x-amz-signature").or(self.get("x-amz-credential")).is_some() {
            let field = |name| self.required(name);
            let v4 = sigv4::SigV4::new(field("x-amz-credential")?, field("x-amz-date")?, field("x-amz-signature")?);
            let v4 = v4.filter(|_| self.get("x-amz-algorithm") == Some(sigv4::ALGORITHM));
            let v4 = v4.ok_or_else(|| refusal!(InvalidArgument, "the x-amz-* fields are not those of SigV4 for S3"))?;
            v4.signing_key(keys)?.verify(field("policy")?, v4.signature)?;
            return Ok(Some(v4.key_id));
        }
        if self.get("signature").or(self.get("awsaccesskeyid")).is_none() {
            return Ok(None);
        }
        guards::signature::check_v2(allow_v2, &[])?;
        let id = self.required("awsaccesskeyid")?;
        let signature = self.required("signature")?;
        let key = with_key(keys, id, |key| {
            hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key.secret.expose().as_bytes())
        })?;
        sigv4::verify_mac(&key, self.required("policy")?, &BASE64_STANDARD.decode(signature).unwrap_or_default())?;
        Ok(Some(id))
    }

    /// Checks that the policy allows every field, and returns the sizes that it allows the file.
    fn check_policy(&self, now: Millis, bucket: &str) -> Result<RangeInclusive<u64>> {
        let mut sizes = 0..=u64::MAX;
        let Some(policy) = self.get("policy") else { return Ok(sizes) };
        let policy = PostPolicy::from_base64(policy).map_err(|error| refusal!(InvalidPolicyDocument, "{error}"))?;
        require!(wire::millis(policy.expiration) > now, AccessDenied, "the form's policy has expired");

        let value = |name: &str| if name == "bucket" { bucket } else { self.get(name).unwrap_or_default() };
        let mut covered = vec!["policy", "signature", "awsaccesskeyid", "x-amz-signature"];
        for condition in &policy.conditions {
            let (field, holds) = match condition {
                PostPolicyCondition::Eq { field, value: expected } => (field, value(field) == expected),
                // A browser that is served a list of types believes the last.
                PostPolicyCondition::StartsWith { field, prefix } if field == "content-type" => {
                    (field, value(field).split(',').all(|kind| kind.trim().starts_with(prefix)))
                }
                PostPolicyCondition::StartsWith { field, prefix } => (field, value(field).starts_with(prefix)),
                PostPolicyCondition::ContentLengthRange { min, max } => {
                    sizes = *min.max(sizes.start())..=*max.min(sizes.end());
                    continue;
                }
            };
            require!(holds, AccessDenied, "the policy's condition on {field:?} does not hold");
            covered.push(field);
        }
        for name in self.0.keys().map(String::as_str).chain(["bucket"]) {
            // A checksum can only make an upload fail.
            let harmless = name.starts_with("x-ignore-") || name.starts_with("x-amz-checksum-");
            require!(harmless || covered.contains(&name), AccessDenied, "the policy has no condition on {name:?}");
        }
        Ok(sizes)
    }

    /// The fields as the headers that a PUT would have.
    fn headers(&self) -> Result<HeaderMap> {
        const FRAMING: [&str; 4] =
            ["content-length", "x-amz-content-sha256", "x-amz-trailer", "x-amz-decoded-content-length"];
        let mut headers = HeaderMap::new();
        for (name, value) in &self.0 {
            let name = if name == "acl" { "x-amz-acl" } else { name };
            let is_header = name.starts_with("x-amz-")
                || name.starts_with("content-")
                || matches!(name, "cache-control" | "expires");
            if is_header && !FRAMING.contains(&name) {
                let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value.as_bytes()))
                else {
                    return Err(refusal!(InvalidArgument, "the field {name:?} cannot be a header"));
                };
                guards::check_header(name.as_str(), &value)?;
                headers.insert(name, value);
            }
        }
        Ok(headers)
    }
}

fn malformed(error: multer::Error) -> Error {
    match error {
        multer::Error::StreamReadFailed(cause) if cause.is::<Error>() => {
            *cause.downcast().expect("its type was checked")
        }
        other => refusal!(MalformedPOSTRequest, "the body is not a valid form: {other}"),
    }
}

/// The file, or an error as soon as its size is known to lie outside `sizes`.
fn within(
    sizes: RangeInclusive<u64>,
    file: impl Stream<Item = Result<Bytes>> + Unpin,
) -> impl Stream<Item = Result<Bytes>> + Unpin {
    let (min, max) = sizes.into_inner();
    Box::pin(stream::try_unfold((file, 0), move |(mut file, size)| async move {
        let Some(data) = file.try_next().await? else {
            require!(size >= min, EntityTooSmall, "the policy asks for at least {min} bytes");
            return Ok(None);
        };
        let size = size + data.len() as u64;
        require!(size <= max, EntityTooLarge, "the policy allows at most {max} bytes");
        Ok(Some((data, (file, size))))
    }))
}

fn respond(call: Call, fields: &Fields, key: &str, etag: &str) -> HttpResponse {
    let bucket = &call.bucket.name;
    let mut location = call.url(key);
    let redirect =
        fields.get("success_action_redirect").or(fields.get("redirect")).and_then(|url| url::Url::parse(url).ok());
    let mut response = HttpResponse::default();
    *response.headers_mut() = call.reply;
    *response.status_mut() = match (redirect, fields.get("success_action_status")) {
        (Some(mut url), _) => {
            url.query_pairs_mut().extend_pairs([("bucket", &**bucket), ("key", key), ("etag", etag)]);
            location = url.into();
            StatusCode::SEE_OTHER
        }
        (None, Some("200")) => StatusCode::OK,
        (None, Some("201")) => {
            *response.body_mut() = wire::to_xml(&PostResponse { location: &location, bucket, key, etag }).into();
            wire::set(response.headers_mut(), CONTENT_TYPE, "application/xml");
            StatusCode::CREATED
        }
        (None, _) => StatusCode::NO_CONTENT,
    };
    wire::set(response.headers_mut(), ETAG, etag);
    wire::set(response.headers_mut(), LOCATION, location);
    response
}
