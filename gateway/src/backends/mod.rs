//! From a backend's entry in the configuration to an [`ObjectStore`].

mod bucket;
pub mod check;
mod clouds;
mod explain;
mod folder;
mod folder_reads;
mod location;
mod transport;

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use object_store::{ObjectStore, aws::AwsCredentialProvider, path::Path as Prefix, prefix::PrefixStore};
use strew_store::BackendOptions;

pub use location::Location;
use location::Service;

use crate::config::Backend;

/// A backend, ready to be asked.
pub struct Client {
    pub options: BackendOptions,
    location: Location,
    /// For the S3 calls that `object_store` does not make.
    aws_credentials: Option<AwsCredentialProvider>,
}

/// Builds the client, which contacts nobody yet. Relative paths start at `folder`.
pub fn connect(backend: &Backend, folder: &Path) -> Result<Client> {
    build(backend, folder).with_context(|| format!("backend {}", backend.name))
}

fn build(backend: &Backend, folder: &Path) -> Result<Client> {
    fn under(prefix: &Prefix, store: impl ObjectStore) -> Arc<dyn ObjectStore> {
        Arc::new(PrefixStore::new(store, prefix.clone()))
    }
    let location = Location::of(backend, folder)?;
    let mut aws_credentials = None;
    let store = match &location {
        Location::Folder(path) => {
            ensure!(backend.options.is_empty(), "a folder takes no options");
            // `LocalFileSystem::new_with_prefix` would need the folder to be there.
            under(&Prefix::from_absolute_path(path)?, folder::Folders::new())
        }
        Location::Remote { service, bucket, prefix, endpoint } => match service {
            Service::S3 => {
                let s3 = clouds::s3(backend, folder, bucket)?;
                aws_credentials = Some(s3.credentials().clone());
                under(prefix, s3)
            }
            Service::Google => under(prefix, clouds::google(backend, folder, bucket)?),
            Service::Azure => under(prefix, clouds::azure(backend, folder, bucket)?),
            Service::WebDav => under(prefix, clouds::webdav(backend, folder, endpoint)?),
        },
    };
    let mut options = BackendOptions::new(&backend.name, store);
    match &location {
        Location::Folder(path) => options.folder = Some(path.clone()),
        Location::Remote { service, .. } => options.shallow_listing = *service == Service::WebDav,
    }
    options.quota = backend.quota.map(|quota| quota.0);
    options.min_age = backend.min_age.0;
    options.egress_price = backend.egress_price;
    options.retired = backend.retired;
    Ok(Client { options, location, aws_credentials })
}
