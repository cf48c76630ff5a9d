use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{bucket::Bucket, http::Request, *};
use crate::client::Client;

/// Gives the bucket a request with this first line and these headers.
fn ask(bucket: &mut Bucket, line: &str, headers: &str, body: &str) -> (u16, String) {
    let head = format!("{line} HTTP/1.1\r\n{headers}\r\n");
    let mut request = Request::read_head(&mut head.as_bytes(), &Link::new(None, None).up).unwrap();
    request.body = body.into();
    let response = bucket.answer(request);
    (response.status, String::from_utf8(response.body).unwrap())
}

#[test]
fn a_provider_records_what_it_serves_and_what_it_refuses() {
    let link = Arc::new(Link::new(None, None));
    let provider = Provider::start(Duration::ZERO, &link).unwrap();
    let start = Instant::now();
    let mut client = Client::new(provider.port);
    client.put("a", 50_000, &|| Ok(())).unwrap();
    provider.behave(Behaviour::RefusesWrites);
    client.put("b", 10, &|| Ok(())).unwrap_err();
    client.get("a", 50_000, &|| Ok(())).unwrap();
    client.delete("a").unwrap();
    provider.behave(Behaviour::Throttles);
    client.get("a", 50_000, &|| Ok(())).unwrap_err();

    let records = provider.records_since(start);
    let seen = records.iter().map(|it| (it.class, it.answer.unwrap().0));
    let expected = [
        (Class::Put, 200),
        (Class::Put, 403),
        (Class::Get, 200),
        (Class::Delete, 204),
        (Class::Get, 429),
    ];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
    assert_eq!(records[2].sent, 50_000);
    assert!(link.up.carried() > 50_010);
}

#[test]
fn a_bucket_knows_conditions_ranges_and_pages() {
    let bucket = &mut Bucket::default();
    for key in ["d/1", "d/2", "d/3", "e"] {
        ask(bucket, &format!("PUT /b/{key}"), "", "hello");
    }
    assert_eq!(ask(bucket, "PUT /b/e", "If-None-Match: *\r\n", "").0, 412);
    let part = ask(bucket, "GET /b/e", "Range: bytes=3-99\r\n", "");
    assert_eq!(part, (206, "lo".into()));
    assert_eq!(ask(bucket, "GET /b/e", "Range: bytes=5-9\r\n", "").0, 416);

    let (_, first) = ask(bucket, "GET /b?prefix=d%2F&max-keys=2", "", "");
    assert_eq!(first.matches("<Key>").count(), 2);
    assert!(first.contains("<NextContinuationToken>d/2<"));
    let (_, rest) = ask(bucket, "GET /b?prefix=d%2F&continuation-token=d/2", "", "");
    assert_eq!(rest.matches("<Key>").count(), 1);
    let (_, top) = ask(bucket, "GET /b?delimiter=/", "", "");
    assert_eq!(top.matches("<Prefix>d/<").count(), 1);

    ask(bucket, "POST /b?delete", "", "<Key>d/1</Key><Key>e</Key>");
    let sizes = ["d/1", "d/2", "e"].map(|key| bucket.size_of(key));
    assert_eq!(sizes, [None, Some(5), None]);
}

#[test]
fn senders_queue_on_one_line() {
    let line = Link::new(Some(1000.0), None).up;
    let now = Instant::now();
    let first = line.reserve(2000, now);
    assert_eq!(line.reserve(3000, now) - first, Duration::from_secs(3));
}
