//! Tags of objects and buckets.

use s3s::dto::*;
use strew_store::Attributes;

use super::{
    call::Call,
    error::{Result, refusal, require},
    wire,
};

/// The attribute that holds a bucket's tags, as S3's `Tagging` document.
const ATTRIBUTE: &str = "tags";
pub const OBJECT_TAGS: usize = 10;
const BUCKET_TAGS: usize = 50;

/// From `x-amz-tagging`, which is written as a URL's query.
pub fn from_header(text: &str) -> Result<Attributes> {
    collect(
        url::form_urlencoded::parse(text.as_bytes()).into_owned(),
        OBJECT_TAGS,
    )
}

pub fn from_set(tags: impl IntoIterator<Item = Tag>, most: usize) -> Result<Attributes> {
    collect(
        tags.into_iter()
            .map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())),
        most,
    )
}

fn collect(pairs: impl Iterator<Item = (String, String)>, most: usize) -> Result<Attributes> {
    let mut tags = Attributes::new();
    for (key, value) in pairs {
        require!(
            tags.len() < most,
            InvalidTag,
            "there may be at most {most} tags"
        );
        require!(
            (1..=128).contains(&key.chars().count()),
            InvalidTag,
            "a tag's key has 1 to 128 characters"
        );
        require!(
            value.chars().count() <= 256,
            InvalidTag,
            "a tag's value has at most 256 characters"
        );
        let printable = !key.contains(char::is_control) && !value.contains(char::is_control);
        require!(
            printable,
            InvalidTag,
            "a tag cannot hold control characters"
        );
        require!(
            tags.insert(key, value).is_none(),
            InvalidTag,
            "two tags have the same key"
        );
    }
    Ok(tags)
}

fn to_set(tags: Attributes) -> Vec<Tag> {
    tags.into_iter()
        .map(|(key, value)| Tag {
            key: Some(key),
            value: Some(value),
        })
        .collect()
}

pub async fn get_object_tagging(
    call: &mut Call,
    input: GetObjectTaggingInput,
) -> Result<GetObjectTaggingOutput> {
    let object = call.object(&input.key, input.version_id.as_deref()).await?;
    call.add_version_header(&object);
    Ok(GetObjectTaggingOutput {
        tag_set: to_set(object.info.metadata.tags),
        version_id: None,
    })
}

pub async fn put_object_tagging(
    call: &mut Call,
    input: PutObjectTaggingInput,
) -> Result<PutObjectTaggingOutput> {
    let tags = from_set(input.tagging.tag_set, OBJECT_TAGS)?;
    call.update_metadata(&input.key, input.version_id.as_deref(), |metadata| {
        metadata.tags = tags
    })
    .await?;
    Ok(PutObjectTaggingOutput::default())
}

pub async fn delete_object_tagging(
    call: &mut Call,
    input: DeleteObjectTaggingInput,
) -> Result<DeleteObjectTaggingOutput> {
    call.update_metadata(&input.key, input.version_id.as_deref(), |metadata| {
        metadata.tags.clear()
    })
    .await?;
    Ok(DeleteObjectTaggingOutput::default())
}

pub async fn get_bucket_tagging(
    call: &mut Call,
    _: GetBucketTaggingInput,
) -> Result<GetBucketTaggingOutput> {
    let Tagging { tag_set } = call
        .document(ATTRIBUTE)?
        .ok_or_else(|| refusal!(NoSuchTagSet, "the bucket has no tags"))?;
    Ok(GetBucketTaggingOutput { tag_set })
}

pub async fn put_bucket_tagging(
    call: &mut Call,
    input: PutBucketTaggingInput,
) -> Result<PutBucketTaggingOutput> {
    let tag_set = to_set(from_set(input.tagging.tag_set, BUCKET_TAGS)?);
    call.set_attribute(
        ATTRIBUTE,
        (!tag_set.is_empty()).then(|| wire::to_xml(&Tagging { tag_set })),
    )
    .await?;
    Ok(PutBucketTaggingOutput {})
}

pub async fn delete_bucket_tagging(
    call: &mut Call,
    _: DeleteBucketTaggingInput,
) -> Result<DeleteBucketTaggingOutput> {
    call.set_attribute(ATTRIBUTE, None).await?;
    Ok(DeleteBucketTaggingOutput {})
}
