//! The catalog behind PgBouncer. It is quick to start, so it also plays each TLS set-up.

use super::server::psql;
use super::*;
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};
use std::{fs, path::Path};
use tokio::net::TcpSocket;

/// A PgBouncer in transaction mode with one session, which all its clients share.
struct Pool {
    child: Child,
    port: u16,
}

impl Pool {
    fn start(server: &Server, folder: &Path, settings: &str) -> Self {
        // Bound but not listening, this keeps the port from others until PgBouncer has it.
        let reserved = TcpSocket::new_v4().unwrap();
        reserved.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        reserved.set_reuseaddr(true).unwrap();
        let port = reserved.local_addr().unwrap().port();
        // It refuses to run as root.
        let is_root = folder.metadata().unwrap().uid() == 0;
        let account = if is_root { "user = nobody" } else { "" };
        let Server { login, port: far } = server;
        let config = format!(
            "[databases]\npool = {login} port={far}\n[pgbouncer]\n{account}\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             pool_mode = transaction\ndefault_pool_size = 1\nserver_tls_sslmode = require\n\
             log_connections = 0\nlog_disconnections = 0\n{settings}\n"
        );
        fs::write(folder.join("pool.ini"), config).unwrap();
        shell(folder, "chmod -R a+rX .");
        let log = fs::File::create(folder.join("pool.log")).unwrap();
        let mut command = Command::new("/usr/sbin/pgbouncer");
        let command = command.arg("pool.ini").current_dir(folder);
        let child = command.stdout(Stdio::null()).stderr(log).spawn().unwrap();
        let mut pool = Self { child, port };
        for _ in 0..6000 {
            if TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok() {
                return pool;
            } else if pool.child.try_wait().unwrap().is_some() {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        panic!("{}", fs::read_to_string(folder.join("pool.log")).unwrap());
    }

    fn connection(&self, options: &str) -> String {
        format!("port={} dbname=pool user=dmuss {options}", self.port)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

fn shell(folder: &Path, script: &str) {
    let mut command = Command::new("sh");
    let output = command.args(["-ec", script]).current_dir(folder).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer: run through .ci/with-postgres"]
async fn commits_through_a_pool_are_durable_and_leave_no_setting_behind() {
    let (server, folder) = (Server::new_database(), tempfile::tempdir().unwrap());
    server.set_default("synchronous_commit = off");
    fs::copy(
        std::env::var("DMUSS_TEST_POSTGRES_CA").unwrap(),
        folder.path().join("ca.pem"),
    )
    .unwrap();
    let pool = Pool::start(&server, folder.path(), "");
    let connection = pool.connection("host=127.0.0.1 sslmode=disable");
    let ask = |sql| psql(&connection, sql).unwrap();
    let settings = "SELECT name, setting FROM pg_settings WHERE name <> 'application_name'";
    let before = ask(settings);

    let location = Location::postgres(&connection, folder.path()).unwrap();
    let mut catalog = holder(&location).await;
    // Each row notes the setting under which it was written.
    ask("ALTER TABLE dmuss_catalog ADD durable TEXT DEFAULT current_setting('synchronous_commit')");
    catalog
        .write(vec![put("a", b"1")], Space::Free)
        .await
        .unwrap();
    assert_eq!(keys(&location).await, ["a"]);
    assert_eq!(
        ask("SELECT durable FROM dmuss_catalog WHERE key = 'a'"),
        "on"
    );
    let after = ask(settings);
    let changed: Vec<_> = before.lines().filter(|l| !after.contains(l)).collect();
    assert!(changed.is_empty(), "{changed:?}");
}

/// Makes `NAME.pem` for each kind of certificate. All but the CAs' are for `leaf.key`.
const CERTIFICATES: &str = "
    new='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
    openssl req -x509 $new -subj /CN=localhost/O=root -keyout root.key -out root.pem
    openssl req -x509 $new -subj /CN=stranger -keyout stranger.key -out stranger.pem
    openssl req $new -subj /CN=localhost -keyout leaf.key -out leaf.csr
    sign() {
        echo $2 >extensions
        openssl x509 -req -in leaf.csr -days 2 -CA root.pem -CAkey root.key -out $1.pem ${2:+-extfile extensions}
    }
    sign good subjectAltName=DNS:localhost,IP:127.0.0.1
    sign other-name subjectAltName=DNS:db.other
    sign common-name basicConstraints=CA:FALSE
    sign client extendedKeyUsage=clientAuth
    sign version-1
    cp root.pem ca.pem
";

/// The server's certificate, its other settings, the options, and a part of the refusal if any.
/// psql takes every one of these.
const SET_UPS: &[(&str, &str, &str, &str)] = &[
    ("good", "", "sslmode=verify-full sslrootcert=root.pem", ""),
    ("good", "", "sslmode=prefer", ""),
    ("good", "", "hostaddr=127.0.0.1", ""),
    (
        "other-name",
        "",
        "sslmode=verify-ca sslrootcert=root.pem",
        "",
    ),
    ("good", MUTUAL, "sslcert=client.pem sslkey=leaf.key", ""),
    ("other-name", "", "sslmode=require", "sslmode=verify-ca"),
    ("common-name", "", FULL, "only a subjectAltName"),
    ("version-1", "", FULL, "subjectAltName"),
    ("root", "", FULL, "marked as a CA"),
    ("good", "client_tls_protocols = tlsv1.2", FULL, "TLS 1.3"),
    ("", "", "sslmode=prefer", "sslmode=disable"),
    ("", "", "hostaddr=127.0.0.1", "sslmode=disable"),
];
/// psql refuses these too.
const WRONG: &[(&str, &str, &str, &str)] = &[
    (
        "good",
        "",
        "sslmode=verify-full sslrootcert=stranger.pem",
        "put the server's CA in",
    ),
    (
        "other-name",
        "",
        "sslmode=verify-ca sslrootcert=stranger.pem",
        "put the server's CA in",
    ),
    ("other-name", "", FULL, "only a subjectAltName"),
    // Any node has a certificate of the CA in `ca.pem`, so that alone is not enough.
    (
        "other-name",
        "",
        "sslmode=verify-ca",
        "only a subjectAltName",
    ),
    ("good", MUTUAL, FULL, "give sslcert and sslkey"),
];
const FULL: &str = "sslmode=verify-full sslrootcert=root.pem";
const MUTUAL: &str = "client_tls_sslmode = verify-full\nclient_tls_ca_file = root.pem";

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer: run through .ci/with-postgres"]
async fn each_tls_set_up_works_or_is_refused_with_its_cause() {
    let (server, folder) = (Server::new_database(), tempfile::tempdir().unwrap());
    let folder = folder.path();
    shell(folder, CERTIFICATES);
    for case @ &(certificate, settings, options, refusal) in SET_UPS.iter().chain(WRONG) {
        let key = if certificate == "root" {
            "root"
        } else {
            "leaf"
        };
        let settings = match certificate {
            "" => String::new(),
            _ => format!(
                "client_tls_sslmode = require\nclient_tls_cert_file = {certificate}.pem\n\
                 client_tls_key_file = {key}.key\n{settings}"
            ),
        };
        let pool = Pool::start(&server, folder, &settings);
        let host = if options.contains("hostaddr") {
            ""
        } else {
            "host=localhost"
        };
        let connection = pool.connection(&format!("{host} {options}"));

        // libpq wants a key to be its owner's alone.
        shell(folder, "chmod 600 leaf.key");
        let mut psql = Command::new("psql");
        let psql = psql
            .args(["-Xc", "SELECT", &connection])
            .current_dir(folder);
        let psql = psql.env("HOME", folder).output().unwrap();
        assert_eq!(
            psql.status.success(),
            !WRONG.contains(case),
            "{case:?}: {psql:?}"
        );

        let location = Location::postgres(&connection, folder).unwrap();
        match Catalog::open(&location, &Tasks::default()).await {
            Ok(_) => assert_eq!(refusal, "", "{case:?} was let through"),
            Err(error) => {
                let said = Error::from(error).to_string();
                assert!(
                    !refusal.is_empty() && said.contains(refusal),
                    "{case:?}: {said}"
                );
            }
        }
    }
}
