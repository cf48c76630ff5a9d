//! Translates lifecycle rules between S3's XML and the engine, which applies them.

use std::collections::HashSet;

use s3s::dto::{self, *};
use strew_store::LifecycleRule;

use super::{
    call::Call,
    error::{Result, refusal, require},
    tagging,
    wire::{self, set_attribute},
};

/// The bucket attribute that holds S3's XML document, so that the rules read back as they were
/// written.
const ATTRIBUTE: &str = "lifecycle";
const RULES: usize = 1000;
const DAY_MILLIS: i64 = 86_400_000;

pub async fn get_bucket_lifecycle_configuration(
    call: &mut Call,
    _: GetBucketLifecycleConfigurationInput,
) -> Result<GetBucketLifecycleConfigurationOutput> {
    let BucketLifecycleConfiguration { rules } = call.document(ATTRIBUTE)?.ok_or_else(|| {
        refusal!(
            NoSuchLifecycleConfiguration,
            "the bucket has no lifecycle rules"
        )
    })?;
    Ok(GetBucketLifecycleConfigurationOutput {
        rules: Some(rules),
        ..Default::default()
    })
}

pub async fn put_bucket_lifecycle_configuration(
    call: &mut Call,
    input: PutBucketLifecycleConfigurationInput,
) -> Result<PutBucketLifecycleConfigurationOutput> {
    let mut document = input.lifecycle_configuration.unwrap_or_default();
    require!(
        (1..=RULES).contains(&document.rules.len()),
        MalformedXML,
        "give from 1 to {RULES} rules"
    );
    let mut ids = HashSet::new();
    for rule in &mut document.rules {
        rule.id.take_if(|id| id.is_empty());
        let id = rule
            .id
            .get_or_insert_with(|| hex::encode(rand::random::<[u8; 16]>()));
        require!(
            id.chars().count() <= 255,
            InvalidArgument,
            "a rule's ID has at most 255 characters"
        );
        require!(
            ids.insert(id.clone()),
            InvalidArgument,
            "two rules have the ID {id:?}"
        );
    }
    let xml = wire::to_xml(&document);
    replace(
        call,
        document
            .rules
            .into_iter()
            .map(parse_rule)
            .collect::<Result<_>>()?,
        Some(xml),
    )
    .await?;
    Ok(PutBucketLifecycleConfigurationOutput::default())
}

pub async fn delete_bucket_lifecycle(
    call: &mut Call,
    _: DeleteBucketLifecycleInput,
) -> Result<DeleteBucketLifecycleOutput> {
    replace(call, Vec::new(), None).await?;
    Ok(DeleteBucketLifecycleOutput {})
}

async fn replace(call: &Call, rules: Vec<LifecycleRule>, xml: Option<String>) -> Result {
    call.configure(|config| {
        config.lifecycle = rules;
        set_attribute(&mut config.attributes, ATTRIBUTE, xml);
    })
    .await
}

fn parse_rule(rule: dto::LifecycleRule) -> Result<LifecycleRule> {
    let moves = rule.transitions.iter().flatten().count()
        + rule.noncurrent_version_transitions.iter().flatten().count();
    require!(
        moves == 0,
        NotImplemented,
        "Strew has one storage class, so a rule cannot have transitions"
    );
    let status = rule.status.as_str();
    require!(
        [ExpirationStatus::ENABLED, ExpirationStatus::DISABLED].contains(&status),
        MalformedXML,
        "Status is Enabled or Disabled"
    );

    let has_expiration = rule.expiration.is_some();
    let LifecycleExpiration {
        date,
        days,
        expired_object_delete_marker: markers,
    } = rule.expiration.unwrap_or_default();
    let ways = [date.is_some(), days.is_some(), markers == Some(true)]
        .into_iter()
        .filter(|given| *given)
        .count();
    require!(
        ways <= 1,
        MalformedXML,
        "an Expiration has one of Date, Days and ExpiredObjectDeleteMarker"
    );
    let expire_at = date.map(wire::millis);
    require!(
        expire_at.is_none_or(|time| time % DAY_MILLIS == 0),
        InvalidArgument,
        "Date must be at midnight UTC"
    );

    let noncurrent = rule.noncurrent_version_expiration;
    let abort = rule.abort_incomplete_multipart_upload;
    require!(
        has_expiration || noncurrent.is_some() || abort.is_some(),
        InvalidRequest,
        "a rule needs an action"
    );
    let parsed = LifecycleRule {
        id: rule.id.unwrap_or_default(),
        enabled: status == ExpirationStatus::ENABLED,
        expire_days: positive("Days", days)?,
        expire_at,
        expire_markers: markers == Some(true),
        noncurrent_days: positive(
            "NoncurrentDays",
            noncurrent.as_ref().map(|n| n.noncurrent_days.unwrap_or(0)),
        )?,
        keep_noncurrent: positive(
            "NewerNoncurrentVersions",
            noncurrent.and_then(|n| n.newer_noncurrent_versions),
        )?,
        abort_days: positive(
            "DaysAfterInitiation",
            abort.map(|abort| abort.days_after_initiation.unwrap_or(0)),
        )?,
        ..parse_filter(rule.prefix, rule.filter)?
    };
    let by_prefix_alone =
        parsed.tags.is_empty() && parsed.larger_than.or(parsed.smaller_than).is_none();
    let fits = by_prefix_alone || (parsed.abort_days.is_none() && !parsed.expire_markers);
    require!(
        fits,
        InvalidRequest,
        "uploads and delete markers cannot be filtered by tags or size"
    );
    Ok(parsed)
}

/// Parses a rule's filter into a rule without actions. An ambiguous filter is refused, since a
/// guess could delete too much.
fn parse_filter(
    prefix: Option<String>,
    filter: Option<LifecycleRuleFilter>,
) -> Result<LifecycleRule> {
    require!(
        prefix.is_none() || filter.is_none(),
        MalformedXML,
        "a rule has a Prefix or a Filter, not both"
    );
    let filter = filter.unwrap_or(LifecycleRuleFilter {
        prefix,
        ..Default::default()
    });
    let LifecycleRuleFilter {
        and,
        prefix,
        tag,
        object_size_greater_than,
        object_size_less_than,
    } = filter;
    let single = LifecycleRuleAndOperator {
        prefix,
        tags: tag.map(|tag| vec![tag]),
        object_size_greater_than,
        object_size_less_than,
    };
    require!(
        and.is_none() || single == Default::default(),
        MalformedXML,
        "a Filter with And can have nothing else"
    );
    let all = and.unwrap_or(single);

    let above = all.object_size_greater_than;
    let below = all.object_size_less_than;
    let valid = above.is_none_or(|above| above >= 0)
        && below.is_none_or(|below| below > above.unwrap_or(0));
    require!(
        valid,
        InvalidArgument,
        "no object has a size between ObjectSizeGreaterThan and ObjectSizeLessThan"
    );
    Ok(LifecycleRule {
        prefix: all.prefix.unwrap_or_default(),
        tags: tagging::from_set(all.tags.unwrap_or_default(), tagging::OBJECT_TAGS)?,
        larger_than: above.map(i64::cast_unsigned),
        smaller_than: below.map(i64::cast_unsigned),
        ..LifecycleRule::default()
    })
}

fn positive(name: &str, number: Option<i32>) -> Result<Option<u32>> {
    require!(
        number.is_none_or(|number| number > 0),
        InvalidArgument,
        "{name} must be a positive number"
    );
    Ok(number.map(i32::cast_unsigned))
}
