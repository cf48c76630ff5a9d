//! The recipes of docs/proxy.md, in real proxies in front of the gateway.

use std::{fs, net::IpAddr, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use strew_tests::{
    ALICE, Authority, Bucket, KIB, MIB, Process, Strew, command, eventually, free_port,
    http_client, random,
};
use tokio::time::timeout;

const PAGE: &str = include_str!("../../../docs/proxy.md");
/// A loopback address that is not the proxy's.
const CLIENT: &str = "127.0.0.2";
/// "hello", in gzip.
const GZIPPED: &str = "1f8b0800000000000003cb48cdc9c9070086a6103605000000";

/// A gateway, and the port and certificate of a proxy in front of it.
struct Site {
    strew: Strew,
    port: u16,
    ca: String,
}

impl Site {
    async fn start() -> Self {
        let setup = Strew::builder().set("server.trusted_proxies", json!(["127.0.0.1"]));
        let strew = setup.start().await;
        let authority = Authority::generate();
        authority.issue(&strew.path(""));
        Self {
            strew,
            port: free_port(),
            ca: authority.pem(),
        }
    }

    /// The page's block in `language`, for this site. `listen` is its text that says where to
    /// listen, and what replaces that.
    fn recipe(&self, language: &str, listen: (&str, &str)) -> String {
        let (_, rest) = PAGE.split_once(&format!("```{language}\n")).unwrap();
        let (recipe, _) = rest.split_once("```").unwrap();
        let folder = self.strew.path("").display().to_string();
        let changes = [
            listen,
            ("127.0.0.1:9000", &self.strew.address()),
            ("/etc/ssl/strew/", &folder),
        ];
        changes.iter().fold(recipe.into(), |recipe, (old, new)| {
            assert!(recipe.contains(old), "the recipe has no {old}");
            recipe.replace(old, new)
        })
    }

    async fn check(&self, proxy: std::process::Command) {
        let mut proxy = Process::spawn(proxy, &self.strew.path("proxy.log"));
        proxy.listening(self.port).await;
        let endpoint = format!("https://127.0.0.1:{}", self.port);
        let bucket = Bucket::create(ALICE.client(&endpoint, Some(&self.ca)), "bucket").await;
        signed_requests_pass_unchanged(&bucket).await;

        let http = http_client(Some(&self.ca)).local_address(CLIENT.parse::<IpAddr>().unwrap());
        let http = http.build().unwrap();
        self.the_client_and_its_scheme_are_known(&http, &endpoint)
            .await;
        an_upload_is_not_buffered(&http, &endpoint).await;
    }

    async fn the_client_and_its_scheme_are_known(&self, http: &reqwest::Client, endpoint: &str) {
        let login = http.post(format!("{endpoint}/_strew/v1/tokens"));
        let login = login.basic_auth(ALICE.id, Some(ALICE.secret));
        let token: Value = login.send().await.unwrap().json().await.unwrap();
        let share = http
            .post(format!("{endpoint}/_strew/v1/buckets/bucket/links"))
            .bearer_auth(token["token"].as_str().unwrap())
            .json(&json!({ "key": "packed" }));
        let link: Value = share.send().await.unwrap().json().await.unwrap();
        let url = link["url"].as_str().unwrap();
        assert!(url.starts_with(endpoint), "{url}");

        let forged = http.get(url).header("x-forwarded-for", "192.0.2.66");
        let response = forged.send().await.unwrap();
        let id = response.headers()["x-request-id"]
            .to_str()
            .unwrap()
            .to_owned();
        assert_eq!(hex::encode(response.bytes().await.unwrap()), GZIPPED);
        let logged = || {
            let log = self.strew.log();
            let mut lines = log.lines().flat_map(serde_json::from_str::<Value>);
            lines.find(|line| line["request_id"] == id)
        };
        eventually("the request is logged", async || logged().is_some()).await;
        assert_eq!(logged().unwrap()["client"], CLIENT);
    }
}

async fn signed_requests_pass_unchanged(bucket: &Bucket) {
    let large = random(1, 12 * MIB);
    bucket.put("large", &large).await;
    bucket.expect("large", &large).await;

    let longest = "é".repeat(512);
    let mut keys = vec![
        "large",
        "/a//b/",
        "a/../b/./c",
        "a b+c%2F?d#e&f=;é",
        &longest,
    ];
    for key in &keys[1..] {
        bucket.put(key, key.as_bytes()).await;
        bucket.expect(key, key.as_bytes()).await;
    }
    keys.sort_unstable();
    assert_eq!(bucket.keys().await, keys);

    let put = bucket.s3.put_object().bucket("bucket").key("packed");
    let put = put
        .content_encoding("gzip")
        .content_disposition("a".repeat(7 * KIB))
        .metadata("odd_name.1", "kept")
        .body(hex::decode(GZIPPED).unwrap().into());
    put.send().await.unwrap();
    let head = bucket.s3.head_object().bucket("bucket").key("packed");
    let metadata = head.send().await.unwrap().metadata.unwrap();
    assert_eq!(metadata["odd_name.1"], "kept");
}

/// The gateway can refuse a body that never ends only if the proxy streams it.
async fn an_upload_is_not_buffered(http: &reqwest::Client, endpoint: &str) {
    let start = stream::iter([Ok::<_, std::io::Error>(Bytes::from("start"))]);
    let endless = reqwest::Body::wrap_stream(start.chain(stream::pending()));
    let put = http.put(format!("{endpoint}/bucket/key")).body(endless);
    let response = timeout(Duration::from_mins(1), put.send()).await;
    let response = response.expect("the proxy waits for the whole body");
    assert_eq!(response.unwrap().status(), 403);
}

#[tokio::test]
async fn the_recipe_for_nginx_works() {
    let site = Site::start().await;
    let listen = format!("listen 127.0.0.1:{}", site.port);
    let recipe = site.recipe("nginx", ("listen 443", &listen));
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path nginx-{kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
         http {{ {temporary}\n{recipe} }}"
    );
    fs::write(site.strew.path("nginx.conf"), config).unwrap();
    let folder = site.strew.path("");
    let mut nginx = command("/usr/sbin/nginx", &folder);
    nginx
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(&folder);
    site.check(nginx).await;
}

#[tokio::test]
async fn the_recipe_for_caddy_works() {
    let site = Site::start().await;
    let listen = format!("https://127.0.0.1:{}", site.port);
    let recipe = site.recipe("caddyfile", ("s3.example.com, *.s3.example.com", &listen));
    let config = format!(
        "{{
            admin off
            auto_https off
            ocsp_stapling off
            default_bind 127.0.0.1
            servers {{
                protocols h1 h2
            }}
        }}
        {recipe}"
    );
    fs::write(site.strew.path("Caddyfile"), config).unwrap();
    let folder = site.strew.path("");
    let mut caddy = command("caddy", &folder);
    caddy.args(["run", "--config", "Caddyfile"]);
    caddy.envs(["XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, &folder)));
    site.check(caddy).await;
}
