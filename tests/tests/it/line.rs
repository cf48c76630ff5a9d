//! The `[bandwidth]` limits.

use std::time::Duration;

use serde_json::Value;
use strew_tests::{MIB, Strew, random};
use tokio::time::timeout;

#[tokio::test]
async fn a_limit_holds_a_transfer_back_until_a_reload_lifts_it() {
    let mut strew = Strew::builder().set("bandwidth.up", "16KiB").start().await;
    let bucket = strew.bucket("photos").await;
    // At the limit, each of the two transfers would take over ten minutes.
    let data = random(1, 12 * MIB);
    let a_while = Duration::from_secs(2);

    let mut put = Box::pin(bucket.put("film", &data));
    assert!(timeout(a_while, &mut put).await.is_err());
    strew.configure(|setup| setup.set("bandwidth.up", Value::Null));
    assert!(strew.reload().await);
    put.await;

    strew.configure(|setup| setup.set("bandwidth.down", "16KiB"));
    assert!(strew.reload().await);
    let mut get = Box::pin(bucket.expect("film", &data));
    assert!(timeout(a_while, &mut get).await.is_err());
    strew.configure(|setup| setup.set("bandwidth.down", Value::Null));
    assert!(strew.reload().await);
    get.await;
}
