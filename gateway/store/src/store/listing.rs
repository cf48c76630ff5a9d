//! Listing objects, versions and uploads.

use super::Store;
use crate::{
    Bucket, Listing, Multipart, ObjectInfo, Page, Result, VersionId,
    catalog::{uploads, versions},
    objects::build_page,
};

impl Store {
    /// Lists the current objects.
    pub async fn list_objects(
        &self,
        bucket: &Bucket,
        listing: Listing,
    ) -> Result<Page<ObjectInfo>> {
        let bucket = bucket.id;
        let list = self.parts.journal.query(move |db| {
            build_page(&listing, None, |from, end, limit| {
                versions::list_current(db, bucket, from, end, limit)
            })
        });
        list.await
    }

    /// Lists versions and delete markers, each key's newest first. With `after_version`, the page
    /// starts within the key [`Listing::after`], after that version.
    pub async fn list_versions(
        &self,
        bucket: &Bucket,
        listing: Listing,
        after_version: Option<VersionId>,
    ) -> Result<Page<ObjectInfo>> {
        let bucket = bucket.id;
        let list = self.parts.journal.query(move |db| {
            let rank = match after_version {
                None => None,
                Some(VersionId::Numbered(number)) => Some(number.saturating_neg()),
                // If the null version is gone, repeating the key's versions is better than skipping
                // some.
                null => Some(
                    versions::info(db, bucket, &listing.after, null)?
                        .map_or(i64::MIN, |info| info.rank),
                ),
            };
            build_page(&listing, rank, |from, end, limit| {
                versions::list(db, bucket, from, end, limit)
            })
        });
        list.await
    }

    /// Lists multipart uploads, each key's oldest first; resumable ones are left out. With
    /// `after_upload`, the page starts within the key [`Listing::after`], after that upload.
    pub async fn list_multiparts(
        &self,
        bucket: &Bucket,
        listing: Listing,
        after_upload: Option<&str>,
    ) -> Result<Page<Multipart>> {
        let bucket = bucket.id;
        let rank = after_upload.map(Multipart::rank_of);
        let list = self.parts.journal.query(move |db| {
            build_page(&listing, rank, |from, end, limit| {
                uploads::list_multipart(db, bucket, from, end, limit)
            })
        });
        list.await
    }
}
