//! The TLS settings of a catalog's URL, each tried with Strew and with libpq.

use strew_tests::{POSTGRES_PASSWORD, Postgres, Strew};

/// What becomes of a URL.
#[derive(Clone, Copy)]
enum Outcome {
    /// Both connect.
    Connects,
    /// Both fail, and Strew's error has these words.
    Fails(&'static str),
    /// Only libpq connects, and Strew's error has these words.
    Differs(&'static str),
}
use Outcome::{Connects, Differs, Fails};

const ANY_KEY_FILE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/fixtures/format-1/strew-master.key"
);
const KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// Tries each URL, given from its host on. `PORT` and `DIR` stand for the server's port and folder.
async fn expect(postgres: &Postgres, cases: &[(&str, Outcome)]) {
    for (rest, outcome) in cases {
        let url = format!("postgres://strew:{POSTGRES_PASSWORD}@{rest}")
            .replace("PORT", &postgres.port().to_string())
            .replace("DIR", &postgres.folder().to_string_lossy());
        let libpq = postgres.admits_libpq(&url).await;
        assert_eq!(libpq, !matches!(outcome, Fails(_)), "libpq, {rest}");
        let strew = Strew::builder().set("catalog.url", url).write();
        std::fs::copy(ANY_KEY_FILE, strew.key_file()).unwrap();
        let status = strew.run(&["status"]).await;
        let words = match outcome {
            // Only a connection shows that the catalog is empty.
            Connects => "strew init",
            Fails(words) | Differs(words) => words,
        };
        assert!(status.stderr.contains(words), "{rest}: {status:?}");
        assert!(!status.stderr.contains(POSTGRES_PASSWORD));
    }
}

#[tokio::test]
async fn modes_and_sockets() {
    let mut postgres = Postgres::start().await;
    let cases = [
        ("localhost:PORT/postgres?sslmode=allow", Connects),
        ("localhost:PORT/postgres?sslmode=disable", Fails("pg_hba")),
        (
            "localhost:PORT/postgres?sslmode=always",
            Fails("sslmode must be"),
        ),
        (
            "localhost:PORT/postgres?sslmode=verify-ca",
            Fails("needs sslrootcert"),
        ),
        (
            "localhost:PORT/postgres?sslmode=verify-full",
            Fails("UnknownIssuer"),
        ),
        (
            "localhost:PORT/postgres?sslcert=none",
            Differs("unlike libpq"),
        ),
        (
            "/postgres?hostaddr=127.0.0.1&port=PORT&sslmode=require",
            Connects,
        ),
    ];
    expect(&postgres, &cases).await;

    let hba = "local all all scram-sha-256\nhostnossl all all 127.0.0.1/32 scram-sha-256";
    postgres
        .reconfigure(&format!("echo '{hba}' > hba.conf"))
        .await;
    let cases = [
        ("localhost:PORT/postgres?sslmode=allow", Connects),
        ("localhost:PORT/postgres", Connects),
        ("localhost:PORT/postgres?sslmode=require", Fails("pg_hba")),
        ("/postgres?host=DIR&port=PORT", Connects),
        ("/postgres?host=DIR&port=PORT&sslmode=verify-ca", Connects),
    ];
    expect(&postgres, &cases).await;
}

const REQUIRE: &str = "localhost:PORT/postgres?sslmode=require";
const BY_NAME: &str = "localhost:PORT/postgres?sslmode=verify-full&sslrootcert=DIR/root.pem";
const BY_ADDRESS: &str = "127.0.0.1:PORT/postgres?sslmode=verify-full&sslrootcert=DIR/root.pem";
const ANY_NAME: &str = "127.0.0.1:PORT/postgres?sslmode=verify-ca&sslrootcert=DIR/root.pem";
const OTHER_ROOT: &str = "localhost:PORT/postgres?sslmode=verify-ca&sslrootcert=DIR/other.pem";

#[tokio::test]
async fn a_self_signed_certificate() {
    let mut postgres = Postgres::start().await;
    let script = format!(
        "openssl req -x509 {KEY} -subj /CN=localhost -keyout key.pem -out cert.pem
         openssl req -x509 {KEY} -subj /CN=localhost -keyout other.key -out other.pem
         cp cert.pem root.pem"
    );
    postgres.reconfigure(&script).await;
    let cases = [
        (REQUIRE, Connects),
        (BY_NAME, Connects),
        (ANY_NAME, Connects),
        (BY_ADDRESS, Fails("not valid for name")),
        (OTHER_ROOT, Fails("self-signed")),
    ];
    expect(&postgres, &cases).await;
}

/// OpenSSL before 3.2 makes such a certificate from the recipe in PostgreSQL's manual.
#[tokio::test]
async fn a_certificate_of_version_1() {
    let mut postgres = Postgres::start().await;
    let sign = |issuer: &str, days: i32| {
        format!(
            "openssl x509 -req -in request -CA {issuer}.pem -CAkey {issuer}.key -days {days} -out cert.pem"
        )
    };
    let script = format!(
        "openssl req -x509 {KEY} -subj /CN=root -keyout root.key -out root.pem
         openssl req -x509 {KEY} -subj /CN=root -keyout other.key -out other.pem
         openssl req -new -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out request
         {}",
        sign("root", 2)
    );
    postgres.reconfigure(&script).await;
    let cases = [
        (REQUIRE, Connects),
        (BY_NAME, Connects),
        (ANY_NAME, Connects),
        (BY_ADDRESS, Fails("not valid for name")),
        (OTHER_ROOT, Fails("certificate")),
    ];
    expect(&postgres, &cases).await;

    let old_tls = "echo \"ssl_max_protocol_version = 'TLSv1.2'\" >> data/postgresql.conf";
    postgres
        .reconfigure(&format!("{old_tls}; {}", sign("root", -1)))
        .await;
    expect(
        &postgres,
        &[(REQUIRE, Connects), (BY_NAME, Fails("xpired"))],
    )
    .await;

    let script = format!(
        "openssl req -x509 {KEY} -subj /CN=mid -CA root.pem -CAkey root.key -keyout mid.key -out mid.pem
         {}
         cat mid.pem >> cert.pem",
        sign("mid", 2)
    );
    postgres.reconfigure(&script).await;
    expect(&postgres, &[(BY_NAME, Differs("unlike libpq"))]).await;
}
