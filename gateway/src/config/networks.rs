//! Lists of IP addresses and networks, as people write them.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use serde::Deserialize;

/// Networks such as `10.0.0.0/8`. A single address stands for a network that holds only itself.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Networks(pub Vec<IpNet>);

/// A variable cannot hold a list, so one text with commas or spaces is accepted too.
#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "expected a list of addresses or networks, such as [\"::1\", \"10.0.0.0/8\"]"
)]
enum Written {
    List(Vec<String>),
    Text(String),
}

impl TryFrom<Written> for Networks {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let text = match written {
            Written::List(items) => items.join(","),
            Written::Text(text) => text,
        };
        let items = text
            .split(|c: char| c == ',' || c.is_whitespace())
            .filter(|item| !item.is_empty());
        let networks = items.zip(1usize..).map(|(item, number)| {
            parse(item).ok_or_else(|| {
                format!(
                    "item {number} is not an address or a network, such as \"::1\" or \
                     \"10.0.0.0/8\""
                )
            })
        });
        networks.collect::<Result<_, _>>().map(Self)
    }
}

fn parse(text: &str) -> Option<IpNet> {
    let network = match text.parse::<IpAddr>() {
        Ok(address) => IpNet::from(address),
        Err(_) => text.parse().ok()?,
    };
    // A peer is compared in its IPv4 form, which `::ffff:10.0.0.0/104` would never match.
    match (network.addr(), network.addr().to_canonical()) {
        (IpAddr::V6(_), IpAddr::V4(address)) => {
            let length = network.prefix_len().checked_sub(96)?;
            Ipv4Net::new(address, length).ok().map(IpNet::V4)
        }
        _ => Some(network),
    }
}
