use http::HeaderMap;
use strew_store::{Attributes, Metadata};

use super::*;

const BOTH: [Rules; 2] = [Rules::S3, Rules::REST];

fn parse(rules: Rules, key: &str, pairs: &[(&str, &str)]) -> Result<Metadata, InvalidMetadata> {
    from_pairs(
        rules,
        key,
        pairs.iter().map(|(name, value)| (*name, value.as_bytes())),
    )
}

/// What S3 and REST each store of one header.
fn stored(name: &str, value: &str) -> [Option<String>; 2] {
    BOTH.map(|rules| {
        parse(rules, "key", &[(name, value)])
            .unwrap()
            .headers
            .remove(name)
    })
}

fn attributes(pairs: &[(&str, &str)]) -> Attributes {
    pairs
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_string()))
        .collect()
}

fn render(rules: Rules, metadata: &Metadata) -> HeaderMap {
    let mut response = HeaderMap::new();
    add_stored_headers(rules, &mut response, metadata);
    response
}

#[test]
fn what_one_door_stores_both_serve() {
    let request = [
        ("content-type", "text/plain"),
        ("cache-control", ""),
        ("authorization", "secret"),
        ("x-amz-meta-color", "red"),
        ("x-amz-meta-color", "blue"),
        ("x-amz-meta-empty", ""),
    ];
    for writer in BOTH {
        let metadata = parse(writer, "cat.jpg", &request).unwrap();
        assert_eq!(
            metadata.headers,
            attributes(&[("content-type", "text/plain")])
        );
        assert_eq!(
            metadata.user,
            attributes(&[("color", "red,blue"), ("empty", "")])
        );
        for reader in BOTH {
            let response = render(reader, &metadata);
            assert_eq!(response.len(), 3);
            assert_eq!(response["content-type"], "text/plain");
            assert_eq!(response["x-amz-meta-color"], "red,blue");
        }
    }
}

#[test]
fn limits_count_names_and_values() {
    for rules in BOTH {
        let error = |name, length| parse(rules, "key", &[(name, &"v".repeat(length))]).err();
        assert_eq!(error("x-amz-meta-a", 2047), None);
        assert_eq!(
            error("x-amz-meta-a", 2048),
            Some(InvalidMetadata::UserMetadataTooLarge { limit: 2048 })
        );
        assert_eq!(error("expires", 8185), None);
        assert_eq!(
            error("expires", 8186),
            Some(InvalidMetadata::HeadersTooLarge { limit: 8192 })
        );
    }
}

#[test]
fn what_no_header_can_hold_is_refused() {
    let pairs: [(&str, &[u8]); 3] = [
        ("x-amz-meta-a", b"\xff"),
        ("x-amz-meta-a b", b"v"),
        ("expires", b"a\nb"),
    ];
    for rules in BOTH {
        for pair in pairs {
            let error = from_pairs(rules, "key", [pair].into_iter()).unwrap_err();
            assert!(matches!(error, InvalidMetadata::Malformed { header, .. } if header == pair.0));
        }
    }
}

#[test]
fn a_stored_name_that_no_header_can_have_is_counted_and_left_out() {
    let metadata = Metadata {
        user: attributes(&[("a b", "v")]),
        ..Metadata::default()
    };
    for rules in BOTH {
        let mut response = HeaderMap::new();
        assert_eq!(add_stored_headers(rules, &mut response, &metadata), 1);
        assert_eq!(response.len(), 1);
        assert_eq!(response["content-type"], "application/octet-stream");
    }
}

#[test]
fn only_s3_stores_a_website_redirect() {
    assert_eq!(
        stored("x-amz-website-redirect-location", "/new"),
        [Some("/new".into()), None]
    );
}

#[test]
fn only_s3_strips_aws_chunked() {
    assert_eq!(
        stored("content-encoding", "aws-chunked"),
        [None, Some("aws-chunked".into())]
    );
    assert_eq!(
        stored("content-encoding", "aws-chunked,gzip")[0].as_deref(),
        Some("gzip")
    );
}

#[test]
fn only_s3_allows_an_empty_user_name() {
    assert_eq!(
        BOTH.map(|rules| parse(rules, "key", &[("x-amz-meta-", "v")]).is_ok()),
        [true, false]
    );
}

#[test]
fn only_rest_guesses_a_content_type() {
    let types = BOTH.map(|rules| content_type(&parse(rules, "cat.jpg", &[]).unwrap()).to_owned());
    assert_eq!(types, ["application/octet-stream", "image/jpeg"]);
}

#[test]
fn only_s3_encodes_values_outside_ascii() {
    let metadata = Metadata {
        user: attributes(&[("name", "Zoë")]),
        ..Metadata::default()
    };
    assert_eq!(
        render(Rules::S3, &metadata)["x-amz-meta-name"],
        "=?UTF-8?B?Wm/Dqw==?="
    );
    assert_eq!(
        render(Rules::REST, &metadata)["x-amz-meta-name"].as_bytes(),
        "Zoë".as_bytes()
    );
}
