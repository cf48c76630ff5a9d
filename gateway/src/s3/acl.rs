//! Canned ACLs. What they allow is decided in `authorize`.

use std::collections::BTreeSet;

use s3s::dto::*;
use strew_store::Attributes;

use super::{
    call::{Call, set_attribute},
    error::{Result, refusal, require},
    wire,
};

/// The attribute of a bucket or object that is not private.
const ATTRIBUTE: &str = "acl";
const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const ANY_KEY: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acl {
    Private,
    AuthenticatedRead,
    PublicRead,
    PublicReadWrite,
}

impl Acl {
    const ALL: [Self; 4] = [Self::Private, Self::AuthenticatedRead, Self::PublicRead, Self::PublicReadWrite];

    fn name(self) -> &'static str {
        ["private", "authenticated-read", "public-read", "public-read-write"][self as usize]
    }

    /// The groups and permissions that it adds to the owner's full control.
    fn grants(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Private => &[],
            Self::AuthenticatedRead => &[(ANY_KEY, Permission::READ)],
            Self::PublicRead => &[(EVERYONE, Permission::READ)],
            Self::PublicReadWrite => &[(EVERYONE, Permission::READ), (EVERYONE, Permission::WRITE)],
        }
    }

    pub fn of(attributes: &Attributes) -> Self {
        Self::from_header(attributes.get(ATTRIBUTE).map(String::as_str)).unwrap_or(Self::Private)
    }

    pub fn store(self, attributes: &mut Attributes) {
        set_attribute(attributes, ATTRIBUTE, (self != Self::Private).then(|| self.name().into()));
    }

    pub fn from_header(name: Option<&str>) -> Result<Self> {
        match name {
            // A bucket's owner owns all of its objects, and there is no EC2 or log delivery to grant anything to.
            None
            | Some("" | "bucket-owner-read" | "bucket-owner-full-control" | "aws-exec-read" | "log-delivery-write") => {
                Ok(Self::Private)
            }
            Some(name) => {
                let found = Self::ALL.into_iter().find(|acl| acl.name() == name);
                found.ok_or_else(|| refusal!(InvalidArgument, "{name:?} is not a canned ACL"))
            }
        }
    }

    /// From the header, or from a list of grants that amounts to a canned ACL, which is how s3cmd sets one.
    fn from_request(call: &Call, policy: Option<AccessControlPolicy>) -> Result<Self> {
        let canned = call.header("x-amz-acl");
        require!(canned.is_some() != policy.is_some(), InvalidRequest, "give either x-amz-acl or a list of grants");
        let Some(policy) = policy else { return Self::from_header(canned) };
        let grants = policy.grants.iter().flatten().map(|grant| (grant.grantee.as_ref(), grant.permission.as_ref()));
        let others: BTreeSet<_> = grants
            .filter(|(grantee, _)| grantee.is_none_or(|grantee| grantee.id.as_ref() != Some(&call.bucket.owner)))
            .map(|(grantee, permission)| {
                (
                    grantee.and_then(|grantee| grantee.uri.as_deref()).unwrap_or(""),
                    permission.map_or("", Permission::as_str),
                )
            })
            .collect();
        let found = Self::ALL.into_iter().find(|acl| others.iter().eq(acl.grants()));
        found.ok_or_else(|| refusal!(NotImplemented, "Strew implements only grants that amount to a canned ACL"))
    }

    fn policy(self, user: &str) -> Option<Vec<Grant>> {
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
        let groups = self.grants().iter().map(|(group, permission)| grant(Type::GROUP, None, Some(group), permission));
        Some(groups.chain([grant(Type::CANONICAL_USER, Some(user), None, Permission::FULL_CONTROL)]).collect())
    }
}

pub async fn get_bucket_acl(call: &mut Call, _: GetBucketAclInput) -> Result<GetBucketAclOutput> {
    let user = &call.bucket.owner;
    Ok(GetBucketAclOutput { owner: wire::owner(user), grants: Acl::of(&call.bucket.config.attributes).policy(user) })
}

pub async fn put_bucket_acl(call: &mut Call, input: PutBucketAclInput) -> Result<PutBucketAclOutput> {
    let acl = Acl::from_request(call, input.access_control_policy)?;
    call.configure(move |config| acl.store(&mut config.attributes)).await?;
    Ok(PutBucketAclOutput {})
}

pub async fn get_object_acl(call: &mut Call, input: GetObjectAclInput) -> Result<GetObjectAclOutput> {
    let object = call.object(&input.key, input.version_id.as_deref()).await?;
    let (user, acl) = (&call.bucket.owner, Acl::of(&object.metadata.attributes));
    Ok(GetObjectAclOutput { owner: wire::owner(user), grants: acl.policy(user), ..Default::default() })
}

pub async fn put_object_acl(call: &mut Call, input: PutObjectAclInput) -> Result<PutObjectAclOutput> {
    let acl = Acl::from_request(call, input.access_control_policy)?;
    call.amend(&input.key, input.version_id.as_deref(), move |metadata| acl.store(&mut metadata.attributes)).await?;
    Ok(PutObjectAclOutput::default())
}
