//! Rejects a listing that is incomplete.
//!
//! A server sends its status before the listing. If it fails after that, it can only cut the body
//! short or append an error to it.

use http::Uri;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use object_store::client::{HttpError, HttpErrorKind, HttpRequest, HttpResponse};

use super::{error::failure, purpose::Format, success::is_web_page, xml};

/// The longest WebDAV listing of a whole tree, which has no pages and is held in memory. That is
/// about 100,000 files. A larger tree is listed one folder at a time.
const TREE_BYTES: usize = 64 << 20;

pub(super) async fn check(
    format: Format,
    request: &HttpRequest,
    response: HttpResponse,
) -> Result<HttpResponse, HttpError> {
    let asked = request.uri();
    let limit = match request.headers().get("depth") {
        Some(depth) if depth == "infinity" => TREE_BYTES,
        _ => usize::MAX,
    };
    let (head, body) = response.into_parts();
    let body = match Limited::new(body, limit).collect().await {
        Ok(body) => body.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => {
            return Err(failure("the listing of the whole tree is too long"));
        }
        Err(error) => return Err(incomplete(&format!("it breaks off: {error}"))),
    };
    let document = String::from_utf8_lossy(&body);
    let verdict = match format {
        Format::WebDav => check_webdav(&document),
        Format::S3 => check_s3(&document, parameter(asked, "continuation-token").as_deref()),
        Format::Azure => check_azure(&document, parameter(asked, "marker").as_deref()),
    };
    match verdict {
        Ok(()) => Ok(HttpResponse::from_parts(head, body.into())),
        Err(_) if is_web_page(&head.headers, &body) => {
            Err(failure("a listing was answered with a web page"))
        }
        Err(cause) => Err(incomplete(&cause)),
    }
}

/// An error that `object_store` retries.
fn incomplete(cause: &str) -> HttpError {
    let cause = cause.replace(char::is_control, " ");
    HttpError::new_boxed(
        HttpErrorKind::Interrupted,
        format!("the listing is incomplete: {cause:.200}").into(),
    )
}

fn parameter(uri: &Uri, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(uri.query()?.as_bytes());
    pairs
        .find(|(given, _)| given == name)
        .map(|(_, value)| value.into_owned())
}

/// Checks a PROPFIND response, including what follows it: when its provider fails,
/// `rclone serve webdav` closes the document and then appends "Internal Server Error".
fn check_webdav(document: &str) -> Result<(), String> {
    let mut entries = 0;
    xml::walk(document, |element| {
        let code = element.text.split_whitespace().nth(1).unwrap_or_default();
        match element.path {
            ["multistatus", "response"] => entries += 1,
            // The entry is there, and lacks some property.
            [_, "response", "propstat", "status"] if code == "404" => {}
            [_, "response", "status"] | [_, "response", "propstat", "status"]
                if !code.starts_with('2') =>
            {
                return Err(format!("an entry has the status {}", element.text));
            }
            [_, "error"] | [_, "response", "error"] => return Err("it holds an error".into()),
            _ => {}
        }
        Ok(())
    })?;
    // Even an empty folder has an entry for itself.
    if entries == 0 {
        Err("it is no PROPFIND response, or lacks the folder itself".into())
    } else {
        Ok(())
    }
}

fn check_s3(document: &str, token_sent: Option<&str>) -> Result<(), String> {
    let mut is_listing = false;
    let mut is_truncated = false;
    let mut has_token = false;
    xml::walk(document, |element| {
        check_no_error(&element)?;
        match element.path {
            ["ListBucketResult"] => is_listing = true,
            // Some servers give the root another name.
            [_, "IsTruncated"] => {
                is_listing = true;
                is_truncated = element.text.eq_ignore_ascii_case("true") || element.text == "1";
            }
            [_, "NextContinuationToken"] => has_token = has_next_page(element.text, token_sent)?,
            _ => {}
        }
        Ok(())
    })?;
    if is_truncated && !has_token {
        return Err(
            "it is truncated, and has no token for the rest; the server must know ListObjectsV2"
                .into(),
        );
    }
    if is_listing {
        Ok(())
    } else {
        Err("it is some other document".into())
    }
}

fn check_azure(document: &str, token_sent: Option<&str>) -> Result<(), String> {
    let mut is_listing = false;
    xml::walk(document, |element| {
        check_no_error(&element)?;
        match element.path {
            ["EnumerationResults", "Blobs"] => is_listing = true,
            [_, "NextMarker"] => drop(has_next_page(element.text, token_sent)?),
            _ => {}
        }
        Ok(())
    })?;
    if is_listing {
        Ok(())
    } else {
        Err("it is some other document".into())
    }
}

fn check_no_error(element: &xml::Element) -> Result<(), String> {
    match element.path {
        [.., "Error", "Code"] => Err(format!("it holds the error {}", element.text)),
        [.., "Error"] => Err("it holds an error".into()),
        _ => Ok(()),
    }
}

/// Whether `token` names a further page. Fails if it is the token that was sent, which would repeat
/// this page for ever.
fn has_next_page(token: &str, token_sent: Option<&str>) -> Result<bool, String> {
    if token_sent == Some(token) {
        Err("it names itself as its next page".into())
    } else {
        Ok(!token.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WEBDAV: &str = "<?xml version=\"1.0\"?>\n<D:multistatus xmlns:D=\"DAV:\" note='a > \
                          b'><!-- <x> \
                          --><D:response><D:href><![CDATA[/a</b]]></D:href><D:propstat><D:prop><D:\
                          resourcetype><D:collection/></D:resourcetype></D:prop><D:status>HTTP/1.\
                          1 200 OK</D:status></D:propstat></D:response></D:multistatus>";
    const S3: &str = "<ListBucketResult><IsTruncated>true</IsTruncated><Contents><Key>Error</\
                      Key></Contents><NextContinuationToken><![CDATA[next]]></\
                      NextContinuationToken></ListBucketResult>";
    const AZURE: &str =
        "\u{feff}<EnumerationResults><Blobs /><NextMarker>next</NextMarker></EnumerationResults>";

    #[test]
    fn a_listing_that_is_cut_or_added_to_anywhere_fails() {
        type Check = fn(&str) -> Result<(), String>;
        let checks: [(&str, Check); 3] = [
            (WEBDAV, check_webdav),
            (S3, |text| check_s3(text, None)),
            (AZURE, |text| check_azure(text, None)),
        ];
        for (whole, check) in checks {
            assert_eq!(check(whole), Ok(()));
            assert_eq!(check(&format!("{whole}\r\n<!-- took 3 ms -->\n")), Ok(()));
            for (length, _) in whole.char_indices() {
                assert!(check(&whole[..length]).is_err(), "{}", &whole[..length]);
            }
            for tail in [
                "Internal Server Error",
                "<Error/>",
                "<![CDATA[failed]]>",
                "<!-- cut",
                whole,
            ] {
                assert!(check(&format!("{whole}{tail}")).is_err(), "{tail}");
            }
        }
    }

    #[test]
    fn a_page_must_lead_to_another() {
        assert!(check_s3(S3, Some("earlier")).is_ok());
        assert!(check_s3(S3, Some("next")).is_err());
        assert!(check_s3(&S3.replace("<![CDATA[next]]>", ""), None).is_err());
        assert!(check_azure(AZURE, Some("next")).is_err());
    }
}
