//! Certificates as step-ca, cert-manager and SPIRE issue them.

use crate::support::*;
use dmuss::{Cluster, ErrorKind, admin::provision};
use dmuss_proto::{certificate::Certificate, config::Config, identity::Identity};
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, SanType,
};
use std::time::{Duration, SystemTime};
use std::{fs, path::Path};

const HOUR: Duration = Duration::from_secs(3600);

struct Authority {
    issuer: Issuer<'static, KeyPair>,
    pem: String,
    /// It and the intermediates above it, unless it is a root.
    chain: String,
}

/// Valid for a day, from a minute ago.
fn params(name: &str, change: impl FnOnce(&mut CertificateParams)) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = (SystemTime::now() - HOUR / 60).into();
    params.not_after = (SystemTime::now() + 24 * HOUR).into();
    change(&mut params);
    params
}

fn serial(number: u8) -> impl FnOnce(&mut CertificateParams) {
    move |params| params.serial_number = Some(vec![number].into())
}

impl Authority {
    fn new(name: &str, parent: Option<&Self>, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let (mut params, key) = (params(name, change), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let signed = parent.map_or_else(
            || params.self_signed(&key),
            |parent| params.signed_by(&key, &parent.issuer),
        );
        let pem = signed.unwrap().pem();
        let chain = parent.map_or(String::new(), |parent| format!("{pem}{}", parent.chain));
        Self {
            issuer: Issuer::new(params, key),
            pem,
            chain,
        }
    }

    /// A root that every folder in `dir` trusts beside its own.
    fn trusted_in(dir: &Path, name: &str) -> Self {
        let root = Self::new(name, None, |_| {});
        for file in provision::folders(dir)
            .iter()
            .map(|folder| folder.join("ca.pem"))
        {
            fs::write(&file, fs::read_to_string(&file).unwrap() + &root.pem).unwrap();
        }
        root
    }

    /// For the identity that the folder's `config.toml` describes.
    fn issue(&self, folder: &Path, change: impl FnOnce(&mut CertificateParams)) {
        let (mut params, key) = (params("leaf", change), KeyPair::generate().unwrap());
        let uri = Config::read(folder)
            .unwrap()
            .principal()
            .unwrap()
            .uri()
            .to_ascii_lowercase();
        params.subject_alt_names = vec![SanType::URI(uri.try_into().unwrap())];
        let pem = params.signed_by(&key, &self.issuer).unwrap().pem();
        fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
        fs::write(folder.join("cert.pem"), pem + &self.chain).unwrap();
    }
}

async fn lists(cluster: &Cluster, user: &str) -> Result<(), ErrorKind> {
    let listed = cluster.user(user).unwrap().list("").await;
    listed.map(drop).map_err(|error| error.kind())
}

#[tokio::test]
async fn a_serial_is_revoked_for_one_issuer_and_an_intermediate_with_all_below_it() {
    let cluster = start(SMALL).await;
    let (dir, root) = (
        cluster.folder(),
        Authority::trusted_in(cluster.folder(), "root"),
    );
    let [one, other] = [("one", 0x71), ("other", 0x72)]
        .map(|(name, number)| Authority::new(name, Some(&root), serial(number)));
    one.issue(&dir.join("users/alice"), serial(5));
    other.issue(&dir.join("users/bob"), serial(5));
    fs::write(dir.join("one.pem"), &one.pem).unwrap();
    fs::write(dir.join("other.pem"), &other.pem).unwrap();
    run(dir, "-i admin cert revoke --serial 05 --issuer one.pem")
        .await
        .exits(0);
    assert_eq!(lists(&cluster, "alice").await, Err(ErrorKind::Denied));
    assert_eq!(lists(&cluster, "bob").await, Ok(()));

    let open = cluster.user("bob").unwrap();
    open.list("").await.unwrap();
    run(dir, "-i admin cert revoke other.pem").await.exits(0);
    assert_eq!(kind(open.list("").await), ErrorKind::Denied);
    other.issue(&dir.join("users/bob"), serial(6));
    run(dir, "-i users/bob ls")
        .await
        .exits(5)
        .says("from a CA that is revoked");
    one.issue(&dir.join("admin"), serial(7));
    run(dir, "-i admin cert revoke --serial 71")
        .await
        .exits(2)
        .says("has issued your own");
}

#[tokio::test]
async fn warnings_follow_the_lifetime_of_the_whole_chain() {
    let cluster = start(SMALL).await;
    let (dir, root) = (
        cluster.folder(),
        Authority::trusted_in(cluster.folder(), "root"),
    );
    for identity in ["users/alice", "nodes/n1", "admin"] {
        root.issue(&dir.join(identity), |_| {});
    }
    assert_eq!(cluster.user("alice").unwrap().expiry_warning(), None);
    assert_eq!(
        cluster.admin().unwrap().status().await.unwrap().warnings,
        [""; 0]
    );

    let ending = Authority::new("ending", Some(&root), |params| {
        params.not_before = (SystemTime::now() - 20 * HOUR).into();
        params.not_after = (SystemTime::now() + 3 * HOUR).into();
    });
    for identity in ["users/alice", "nodes/n1"] {
        ending.issue(&dir.join(identity), |_| {});
    }
    run(dir, "-i users/alice exec -- true")
        .await
        .exits(0)
        .says("user/alice expires in 3 hours");
    let warnings = cluster
        .admin()
        .unwrap()
        .status()
        .await
        .unwrap()
        .warnings
        .join("\n");
    assert!(
        warnings.contains("node/n1 expires in 3 hours"),
        "{warnings}"
    );
}

fn folders(topology: &str) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    provision::init(
        &dmuss::ports::Ports::default().localize(topology).unwrap(),
        dir.path(),
    )
    .unwrap();
    dir
}

#[tokio::test]
async fn a_name_constraint_that_cannot_be_checked_is_refused_by_name() {
    let dir = folders(SMALL);
    let root = Authority::trusted_in(dir.path(), "root");
    let constrained = Authority::new("only small", Some(&root), |params| {
        // It permits the URIs of the host `small`.
        let mut constraint = CustomExtension::from_oid_content(
            &[2, 5, 29, 30],
            b"\x30\x0b\xa0\x09\x30\x07\x86\x05small".into(),
        );
        constraint.set_criticality(true);
        params.custom_extensions.push(constraint);
    });
    constrained.issue(&dir.path().join("users/alice"), |_| {});
    run(dir.path(), "-i users/alice ls")
        .await
        .exits(5)
        .says("only small")
        .says("URI name constraint");
}

#[test]
fn a_new_certificate_that_peers_would_refuse_is_not_taken() {
    let dir = folders(SMALL);
    let (home, root) = (
        dir.path().join("nodes/n1"),
        Authority::trusted_in(dir.path(), "root"),
    );
    let node = Identity::open(&home, ROLES).unwrap();
    let is_taken = || {
        node.reload().certificate.id() == Certificate::read(&home.join("cert.pem")).unwrap().id()
    };
    let middle = Authority::new("middle", Some(&root), |_| {});
    middle.issue(&home, |_| {});
    assert!(is_taken());

    root.issue(&home, |params| {
        params.not_before = (SystemTime::now() + HOUR).into()
    });
    assert!(!is_taken(), "not valid yet");
    root.issue(&home, |params| {
        params.not_after = (SystemTime::now() - HOUR / 120).into()
    });
    assert!(!is_taken(), "expired");
    root.issue(&home, |params| {
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth]
    });
    assert!(!is_taken(), "not for servers");
    Authority {
        chain: String::new(),
        ..middle
    }
    .issue(&home, |_| {});
    assert!(!is_taken(), "without its intermediate");
    let stranger = Authority::new("stranger", None, |_| {});
    stranger.issue(&home, |_| {});
    assert!(!is_taken(), "of an unknown CA");
    fs::write(home.join("ca.pem"), &stranger.pem).unwrap();
    assert!(is_taken());
}

#[tokio::test]
async fn a_standby_that_cannot_be_trusted_does_not_stop_an_admin() {
    let cluster = start(SMALL).await;
    let standby = steal(&cluster, "master", "standby");
    provision::renew(&standby, cluster.folder(), SystemTime::now() - HOUR).unwrap();
    let standby = second_master(&standby).await;
    let (admin, bad) = (
        cluster.folder().join("admin"),
        standby.address().to_string(),
    );
    set_masters(&admin, &[bad.clone(), address(&cluster, "master")]);
    put(&cluster, "alice", "key", "v").await;
    set_masters(&admin, &[bad.clone(), bad]);
    assert_eq!(
        kind(cluster.admin().unwrap().status().await),
        ErrorKind::Denied
    );
}

#[tokio::test]
async fn a_trust_domain_is_lower_case_in_a_new_cluster_and_an_old_one_keeps_working() {
    let capitals = SMALL.replace("small", "Prod");
    let mut cluster = start(&capitals).await;
    let (dir, alice) = (
        cluster.folder().to_owned(),
        cluster.folder().join("users/alice"),
    );
    let uri = |identity: &str| {
        Certificate::read(&dir.join(identity).join("cert.pem"))
            .unwrap()
            .principal
            .uri()
    };
    cluster
        .apply(
            &format!("{capitals}[writers]\nci = ['bob']"),
            Default::default(),
        )
        .await
        .unwrap();
    assert_eq!(
        [uri("master"), uri("writers/ci")],
        ["spiffe://prod/master", "spiffe://prod/writer/ci"]
    );

    // As the first release wrote it. Its daemons compare the spelling, so a renewal keeps that.
    Config {
        cluster: "Prod".into(),
        ..Config::read(&alice).unwrap()
    }
    .write(&alice)
    .unwrap();
    provision::renew(&alice, &dir, SystemTime::now() + HOUR).unwrap();
    assert_eq!(uri("users/alice"), "spiffe://Prod/user/alice");
    channel(&cluster, "users/alice", "nodes/n1")
        .check_health()
        .await
        .unwrap();
    Authority::trusted_in(&dir, "root").issue(&alice, |_| {});
    channel(&cluster, "users/alice", "nodes/n1")
        .check_health()
        .await
        .unwrap();
}
