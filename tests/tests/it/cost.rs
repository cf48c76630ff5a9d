//! What the backends are asked, and what that costs.

use std::sync::{Arc, Mutex};

use serde_json::Value;
use strew_tests::{ADMIN, MIB, Mock, Strew, eventually, random, size_of_folder};

async fn cost(strew: &Strew) -> Value {
    strew.run(&["cost", "--json"]).await.json()
}

async fn cost_by_rest(strew: &Strew) -> Value {
    let base = format!("{}/_strew/v1", strew.endpoint());
    let login = strew.http().post(format!("{base}/tokens"));
    let login = login.basic_auth(ADMIN.id, Some(ADMIN.secret));
    let login = login.json(&serde_json::json!({})).send().await.unwrap();
    let token: Value = login.json().await.unwrap();
    let get = strew.http().get(format!("{base}/admin/cost"));
    let get = get.bearer_auth(token["token"].as_str().unwrap());
    get.send().await.unwrap().json().await.unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[tokio::test]
async fn counts_are_what_a_provider_sees_and_cost_asks_it_nothing() {
    let (setup, mocks) = Mock::pool().await;
    let mut strew = setup.start().await;
    strew.stop().await;
    let before = cost(&strew).await;
    let methods = Arc::new(Mutex::new(Vec::new()));
    let seen = methods.clone();
    mocks[0].answer_with(move |call| {
        let response = call.serve();
        // The client makes missing folders and repeats a PUT by itself, which is not counted.
        let status = response.status();
        let is_lookup = call.headers.get("depth").is_some_and(|depth| depth == "0");
        if status != 409 && !is_lookup {
            seen.lock().unwrap().push(call.method.clone());
        }
        response
    });

    strew.serve().await;
    let bucket = strew.bucket("photos").await;
    bucket.put("cat", &random(1, 2 * MIB)).await;
    bucket.delete("cat").await;
    strew.stop().await;
    strew.run(&["gc"]).await.ok();
    let methods_before_cost = methods.lock().unwrap().clone();
    let after = cost(&strew).await;
    assert_eq!(*methods.lock().unwrap(), methods_before_cost);

    for (field, names) in [
        ("puts", &["PUT"][..]),
        ("lists", &["PROPFIND"]),
        ("gets", &["GET", "HEAD"]),
        ("deletes", &["DELETE"]),
    ] {
        let is_of_class = |method: &&String| names.contains(&method.as_str());
        let seen = methods_before_cost.iter().filter(is_of_class).count() as f64;
        let counted = number(&after["backends"][0][field]) - number(&before["backends"][0][field]);
        // Each of the two processes may end with a request that is counted and not yet sent.
        assert!(
            seen > 0.0 && (seen..=seen + 2.0).contains(&counted),
            "{field}: {seen} seen, {counted} counted"
        );
    }
}

#[tokio::test]
async fn prices_give_an_estimate_beside_a_gateway_and_follow_a_reload() {
    let mut strew = Strew::builder()
        .set("backends.0.storage_price", 1024)
        .set("backends.0.put_price", 5)
        .set("backends.1.egress_price", 1)
        .start()
        .await;
    let bucket = strew.bucket("photos").await;
    bucket.put("cat", &random(1, 2 * MIB)).await;
    eventually("the gateway saves its counts", async || {
        cost_by_rest(&strew).await["backends"][0]["puts"] != 0
    })
    .await;

    let report = cost(&strew).await;
    let priced = &report["backends"][0];
    let stored = number(&priced["stored_bytes"]);
    let on_disk = size_of_folder(strew.backend(0)) as f64;
    assert!((stored / on_disk - 1.0).abs() < 0.1, "{stored} {on_disk}");
    assert!((number(&priced["monthly"]["storage"]) - stored / MIB as f64).abs() < 1e-9);
    let a_second =
        (number(&priced["puts"]) + number(&priced["lists"])) * 1e3 / number(&priced["counted_ms"]);
    let expected = a_second * 30.0 * 86_400.0 * 5e-6;
    assert!((number(&priced["monthly"]["requests"]) / expected - 1.0).abs() < 1e-9);
    assert_eq!(report["monthly_total"], priced["monthly"]["total"]);
    assert_eq!(report["window_days"], 30);
    assert_eq!(report["backends"][1]["monthly"], Value::Null);
    assert!(number(&report["backends"][1]["puts"]) > 0.0);

    let text = strew.run(&["cost"]).await.ok();
    assert!(text.contains("That rests on only "), "{text}");
    assert!(text.contains("No estimate for b1, b2"), "{text}");

    assert!(cost_by_rest(&strew).await["backends"][2]["monthly"].is_null());
    strew.configure(|setup| setup.set("backends.2.storage_price", 0));
    assert!(strew.reload().await);
    let reloaded = cost_by_rest(&strew).await;
    assert_eq!(reloaded["backends"][2]["monthly"]["total"], 0.0);
}
