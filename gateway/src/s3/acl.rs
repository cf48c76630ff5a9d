//! The operations that read and set the ACL of a bucket or an object.

use std::collections::BTreeSet;

use s3s::dto::*;

use super::{
    call::Call,
    canned_acl::Acl,
    error::{Result, refusal, require},
    wire,
};

pub async fn get_bucket_acl(call: &mut Call, _: GetBucketAclInput) -> Result<GetBucketAclOutput> {
    let user = &call.bucket.owner;
    Ok(GetBucketAclOutput {
        owner: wire::owner(user),
        grants: to_grants(Acl::of(&call.bucket.config.attributes), user),
    })
}

pub async fn put_bucket_acl(
    call: &mut Call,
    input: PutBucketAclInput,
) -> Result<PutBucketAclOutput> {
    let acl = from_request(call, input.access_control_policy)?;
    call.configure(move |config| acl.store(&mut config.attributes))
        .await?;
    Ok(PutBucketAclOutput {})
}

pub async fn get_object_acl(
    call: &mut Call,
    input: GetObjectAclInput,
) -> Result<GetObjectAclOutput> {
    let object = call.object(&input.key, input.version_id.as_deref()).await?;
    let user = &call.bucket.owner;
    let acl = Acl::of(&object.metadata.attributes);
    Ok(GetObjectAclOutput {
        owner: wire::owner(user),
        grants: to_grants(acl, user),
        ..Default::default()
    })
}

pub async fn put_object_acl(
    call: &mut Call,
    input: PutObjectAclInput,
) -> Result<PutObjectAclOutput> {
    let acl = from_request(call, input.access_control_policy)?;
    call.update_metadata(&input.key, input.version_id.as_deref(), move |metadata| {
        acl.store(&mut metadata.attributes)
    })
    .await?;
    Ok(PutObjectAclOutput::default())
}

/// Reads an ACL from `x-amz-acl`, or from a list of grants that amounts to a canned ACL, which is
/// how s3cmd sets one.
fn from_request(call: &Call, policy: Option<AccessControlPolicy>) -> Result<Acl> {
    let canned = call.header("x-amz-acl");
    require!(
        canned.is_some() != policy.is_some(),
        InvalidRequest,
        "give either x-amz-acl or a list of grants"
    );
    let Some(policy) = policy else {
        return Acl::from_header(canned);
    };
    let grants = policy
        .grants
        .iter()
        .flatten()
        .map(|grant| (grant.grantee.as_ref(), grant.permission.as_ref()));
    let others: BTreeSet<_> = grants
        .filter(|(grantee, _)| {
            grantee.is_none_or(|grantee| grantee.id.as_ref() != Some(&call.bucket.owner))
        })
        .map(|(grantee, permission)| {
            (
                grantee
                    .and_then(|grantee| grantee.uri.as_deref())
                    .unwrap_or(""),
                permission.map_or("", Permission::as_str),
            )
        })
        .collect();
    let found = Acl::ALL
        .into_iter()
        .find(|acl| others.iter().eq(acl.grants()));
    found.ok_or_else(|| {
        refusal!(
            NotImplemented,
            "Strew implements only grants that amount to a canned ACL"
        )
    })
}

/// The grants that `acl` stands for, in a bucket that `user` owns.
fn to_grants(acl: Acl, user: &str) -> Option<Vec<Grant>> {
    let grant = |type_, user: Option<&str>, group: Option<&str>, permission| Grant {
        grantee: Some(Grantee {
            type_: Type::from_static(type_),
            id: user.map(Into::into),
            display_name: user.map(Into::into),
            uri: group.map(Into::into),
            email_address: None,
        }),
        permission: Some(Permission::from_static(permission)),
    };
    let groups = acl
        .grants()
        .iter()
        .map(|(group, permission)| grant(Type::GROUP, None, Some(group), permission));
    Some(
        groups
            .chain([grant(
                Type::CANONICAL_USER,
                Some(user),
                None,
                Permission::FULL_CONTROL,
            )])
            .collect(),
    )
}
