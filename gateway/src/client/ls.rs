//! `strew ls`.

use anyhow::Result;
use clap::Args;

use super::{
    gateway::Gateway,
    location::Address,
    options::{CREDENTIALS, Connection},
};
use crate::{
    rest::model::{BucketList, ObjectPage, Timestamp},
    terminal::{print, printable},
};

#[derive(Args)]
#[command(after_help = CREDENTIALS)]
pub struct Ls {
    /// strew://bucket or strew://bucket/prefix; without it, the buckets are listed
    address: Option<String>,
    /// List the objects in folders too
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Ls {
    pub async fn run(self, json: bool) -> Result<()> {
        let address = self
            .address
            .as_deref()
            .filter(|text| *text != "strew://")
            .map(Address::parse)
            .transpose()?;
        let gateway = Gateway::connect(&self.connection).await?;
        let Some(prefix) = address else {
            let list: BucketList = gateway.get("/buckets", &[]).await?;
            if json {
                return print(&serde_json::to_string_pretty(&list)?);
            }
            return list
                .buckets
                .iter()
                .try_for_each(|bucket| print(&line(Some(bucket.created), None, &bucket.name)));
        };
        let mut all = ObjectPage {
            objects: Vec::new(),
            prefixes: Vec::new(),
            next: Some(String::new()),
        };
        while let Some(after) = all.next {
            let page = gateway
                .objects(&prefix, if self.recursive { "" } else { "/" }, &after)
                .await?;
            all.next = page.next;
            if json {
                all.objects.extend(page.objects);
                all.prefixes.extend(page.prefixes);
                continue;
            }
            let objects = page
                .objects
                .iter()
                .map(|object| (&object.key, Some(object.modified), Some(object.size)));
            let mut rows: Vec<_> = page
                .prefixes
                .iter()
                .map(|folder| (folder, None, None))
                .chain(objects)
                .collect();
            rows.sort_by_key(|(key, ..)| *key);
            rows.into_iter()
                .try_for_each(|(key, time, size)| print(&line(time, size, key)))?;
        }
        if json {
            print(&serde_json::to_string_pretty(&all)?)
        } else {
            Ok(())
        }
    }
}

fn line(time: Option<Timestamp>, size: Option<u64>, name: &str) -> String {
    let time = time
        .map(|time| format!("{:.19}Z", time.to_string()))
        .unwrap_or_default();
    format!(
        "{time:20} {:>13} {}",
        size.map(|size| size.to_string()).unwrap_or_default(),
        printable(name)
    )
}
