//! Writing identity folders. These functions work on files alone, and block.
//!
//! A cluster's folder holds `ca`, `master`, `admin`, `nodes/NAME`, `users/NAME` and
//! `writers/NAME`, and `admins/NAME` for each admin that is not called `admin`. Each but `ca` can move to its own host.

mod authority;

use authority::Authority;
use dmuss_input::Topology;
use dmuss_proto::certificate::{Certificate, Principal, Role, is_from_own_ca};
use dmuss_proto::config::Config;
use dmuss_proto::folder::{create_private_dir, write_private};
use dmuss_proto::format::signing::{KEY_FILE, Signer, Verifier};
use dmuss_proto::{Error, Result};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{collections::HashSet, net::SocketAddr};

/// How long new certificates last unless another time is given.
pub const CERTIFICATE_LIFETIME: Duration = dmuss_input::limits::CERTIFICATE_LIFETIME;

const ENTRIES: [&str; 7] = [
    "ca", "master", "admin", "admins", "nodes", "users", "writers",
];

/// One identity folder that a topology calls for.
struct Member {
    path: PathBuf,
    principal: Principal,
    config: Config,
}

/// A daemon whose address is a host name listens on every interface, as the name may not be local.
fn listen_address(address: &str) -> String {
    match address.rsplit_once(':') {
        Some((host, port)) if host != "localhost" && address.parse::<SocketAddr>().is_err() => {
            format!("0.0.0.0:{port}")
        }
        _ => address.into(),
    }
}

/// Where an admin's identity lies in a cluster's folder.
#[doc(hidden)]
pub fn admin_folder(name: &str) -> String {
    match name {
        "admin" => name.into(),
        _ => format!("admins/{name}"),
    }
}

fn members(topology: &Topology, master_key: &str) -> Vec<Member> {
    let member = |path: String, role, name: &str, fill: &dyn Fn(&mut Config)| {
        let principal = Principal::new(&topology.cluster, role, name);
        let mut config = Config::new(&principal, master_key.into());
        fill(&mut config);
        Member {
            path: path.into(),
            principal,
            config,
        }
    };
    let to_masters = |config: &mut Config| config.masters.clone_from(&topology.masters);
    let mut all = vec![member("master".into(), Role::Master, "", &|config| {
        config.listen = Some(listen_address(&topology.masters[0]))
    })];
    for name in topology.admin_names() {
        all.push(member(admin_folder(name), Role::Admin, name, &to_masters));
    }
    for (name, address) in &topology.nodes {
        all.push(member(
            format!("nodes/{name}"),
            Role::Node,
            name,
            &|config| config.listen = Some(listen_address(address)),
        ));
    }
    for (name, set) in &topology.users {
        let nodes = topology.nodes.iter().filter(|(node, _)| set.contains(node));
        all.push(member(
            format!("users/{name}"),
            Role::User,
            name,
            &|config| config.nodes = nodes.clone().cloned().collect(),
        ));
    }
    all.extend(
        topology
            .writers
            .iter()
            .map(|(name, _)| member(format!("writers/{name}"), Role::Writer, name, &to_masters)),
    );
    all
}

fn checked(text: &str) -> Result<Topology> {
    let topology = Topology::parse(text, "the topology")?;
    topology.check_addresses()?;
    dmuss_scheme::Planner::new(topology.access()?, topology.policy).map_err(Error::bad_input)?;
    Ok(topology)
}

/// Writes every identity folder of a new cluster into `dir`, given the text of its topology file.
///
/// # Errors
///
/// `BadInput` if the topology is malformed or cannot meet its policy, or if `dir` already holds a
/// cluster. Nothing is overwritten, and nothing is left behind.
pub fn init(topology: &str, dir: impl AsRef<Path>) -> Result<()> {
    let (mut topology, dir) = (checked(topology)?, dir.as_ref());
    topology.check_user_count(0)?;
    // It is the trust domain of the certificates, which outside CAs take only in lower case.
    topology.cluster.make_ascii_lowercase();
    let taken = |entry| {
        let path = dir.join(entry);
        Error::bad_input(format!(
            "{} already exists, and init never overwrites; give a new folder, or use `dmuss apply`",
            path.display()
        ))
    };
    if let Some(entry) = ENTRIES
        .into_iter()
        .find(|entry| dir.join(entry).symlink_metadata().is_ok())
    {
        return Err(taken(entry));
    }
    create_private_dir(dir)?;
    // Of two runs at once, only one makes this folder.
    let mut first = std::fs::DirBuilder::new();
    std::os::unix::fs::DirBuilderExt::mode(&mut first, 0o700)
        .create(dir.join("ca"))
        .map_err(Error::file("create", &dir.join("ca")))?;
    write_cluster(&topology, dir).inspect_err(|_| {
        ENTRIES
            .iter()
            .for_each(|entry| _ = std::fs::remove_dir_all(dir.join(entry)))
    })
}

fn write_cluster(topology: &Topology, dir: &Path) -> Result<()> {
    let authority = Authority::create(&topology.cluster, &dir.join("ca"))?;
    let master = dir.join("master");
    create_private_dir(&master)?;
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).map_err(Error::bad_input)?;
    authority::write_key(&master.join(KEY_FILE), &key)?;
    write_private(&master.join("topology.toml"), topology.to_toml().as_bytes())?;
    let master_key = Signer::read(&topology.cluster, &master)?.key_hex();
    members(topology, &master_key)
        .iter()
        .try_for_each(|member| write_member(&authority, member, dir))
}

fn write_member(authority: &Authority, member: &Member, dir: &Path) -> Result<()> {
    let folder = dir.join(&member.path);
    create_private_dir(&folder)?;
    authority.issue(
        &member.principal,
        SystemTime::now() + CERTIFICATE_LIFETIME,
        &folder,
    )?;
    // Last, as this is what makes it an identity folder.
    member.config.write(&folder)
}

/// Prepares `dir` for a change from one topology file's text to another's: issues a folder for
/// each new node, user, writer and admin, and gives those. `admin` is an admin's identity folder.
/// A folder that is there already gets a new key, unless its certificate is an outside CA's or
/// `dir/ca` is away.
///
/// # Errors
///
/// `BadInput` if a folder is needed and `dir/ca` does not hold this cluster's CA.
pub fn extend(
    current: &str,
    target: &str,
    admin: impl AsRef<Path>,
    dir: impl AsRef<Path>,
) -> Result<Vec<PathBuf>> {
    extend_during(current, None, target, admin.as_ref(), dir.as_ref())
}

/// As [`extend`], while a change to another topology may be `under_way`. Those that it has removed
/// are revoked already.
#[doc(hidden)]
pub fn extend_during(
    current: &str,
    under_way: Option<&str>,
    target: &str,
    admin: &Path,
    dir: &Path,
) -> Result<Vec<PathBuf>> {
    let Config {
        master_key,
        cluster,
        ..
    } = Config::read(admin)?;
    let of = |text| {
        Ok::<_, Error>(members(
            &Topology::parse(text, "the topology in force")?,
            &master_key,
        ))
    };
    let mut known = of(current)?;
    if let Some(staying) = under_way.map(of).transpose()? {
        let staying: HashSet<_> = staying.into_iter().map(|member| member.path).collect();
        known
            .retain(|member| member.principal.role == Role::Node || staying.contains(&member.path));
    }
    let (mut issued, mut target) = (Vec::new(), checked(target)?);
    if target.cluster.eq_ignore_ascii_case(cluster.trim()) {
        target.cluster = cluster.trim().into();
    }
    for member in members(&target, &master_key) {
        let folder = dir.join(&member.path);
        if known.iter().any(|known| known.path == member.path) {
            continue;
        } else if folder.join("config.toml").exists() {
            // It may be of a name that was removed, whose key is refused and may be in other hands.
            if is_from_own_ca(&folder.join("cert.pem")).unwrap_or(true)
                && let Ok(authority) = trusted_authority(dir, &folder)
            {
                authority.issue(
                    &member.principal,
                    SystemTime::now() + CERTIFICATE_LIFETIME,
                    &folder,
                )?;
            }
            // Or it was left by an earlier try, whose addresses may have been wrong.
            Config {
                listen: member.config.listen,
                nodes: member.config.nodes,
                ..Config::read(&folder)?
            }
            .write(&folder)?;
        } else {
            write_member(&trusted_authority(dir, admin)?, &member, dir)?;
        }
        issued.push(folder);
    }
    Ok(issued)
}

/// Writes the addresses that differ between two topology files' texts into the folders that are in
/// `dir`, and gives the folders that changed. A daemon uses its new address once restarted.
pub fn readdress(current: &str, target: &str, dir: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let (dir, target) = (dir.as_ref(), checked(target)?);
    let known = members(&Topology::parse(current, "the topology in force")?, "");
    let mut changed = Vec::new();
    for Member {
        path, config: new, ..
    } in members(&target, "")
    {
        let moved = |known: &Member| {
            known.path == path
                && (known.config.listen != new.listen || known.config.masters != new.masters)
        };
        let folder = dir.join(&path);
        if known.iter().any(moved) && folder.join("config.toml").exists() {
            Config {
                listen: new.listen,
                masters: new.masters,
                ..Config::read(&folder)?
            }
            .write(&folder)?;
            changed.push(folder);
        }
    }
    Ok(changed)
}

fn trusted_authority(dir: &Path, folder: &Path) -> Result<Authority> {
    let authority = Authority::read(&dir.join("ca"))?;
    if !authority.is_trusted_by(folder)? {
        return Err(Error::bad_input(format!(
            "{} does not trust the CA in {}",
            folder.display(),
            dir.join("ca").display()
        )));
    }
    Ok(authority)
}

/// Gives an identity folder a new key, and a certificate from the CA in `dir/ca` that ends at
/// `expires`. Daemons and clients use it from their next connection on. The old certificate stays
/// valid until it is revoked; this returns its serial number, if it was readable.
pub fn renew(
    folder: impl AsRef<Path>,
    dir: impl AsRef<Path>,
    expires: SystemTime,
) -> Result<Option<Vec<u8>>> {
    let folder = folder.as_ref();
    let principal = Config::read(folder)?.principal()?;
    let old = Certificate::read(&folder.join("cert.pem")).ok();
    trusted_authority(dir.as_ref(), folder)?.issue(&principal, expires, folder)?;
    Ok(old.map(|old| old.id().serial.to_vec()))
}

/// The identity folders that are in a cluster's folder.
pub fn folders(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let dir = dir.as_ref();
    let groups =
        ["admins", "nodes", "users", "writers"].map(|group| std::fs::read_dir(dir.join(group)));
    let mut folders: Vec<_> = groups
        .into_iter()
        .flatten()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect();
    folders.sort();
    folders.splice(0..0, [dir.join("master"), dir.join("admin")]);
    folders.retain(|folder| folder.join("config.toml").exists());
    folders
}

/// A warning for each identity folder in `dir` whose certificate expires within 30 days. For an
/// outside CA's, that is only in the last fifth of its life.
pub fn expiry_warnings(dir: impl AsRef<Path>) -> Vec<String> {
    let certificates = folders(dir)
        .into_iter()
        .filter_map(|folder| Certificate::read(&folder.join("cert.pem")).ok());
    certificates
        .filter_map(|certificate| certificate.expiry_warning())
        .collect()
}

/// Makes `key`, in hex, the `master_key` of an identity folder of this `cluster`, so that it takes
/// nothing from an earlier key whatever its nodes say. Gives whether that changed it. Daemons need
/// no such change, and their folders are left as they are.
pub fn pin_key(folder: impl AsRef<Path>, cluster: &str, key: &str) -> Result<bool> {
    let (config, path) = (
        Config::read(folder.as_ref())?,
        folder.as_ref().join("config.toml"),
    );
    let (who, old) = (config.principal()?, config.master_key.trim());
    Verifier::new(cluster, old).and(Verifier::new(cluster, key))?;
    if matches!(who.role, Role::Master | Role::Node) || !who.is_of(cluster) || old == key {
        return Ok(false);
    }
    write_private(
        &path,
        dmuss_input::text::read(&path)?.replace(old, key).as_bytes(),
    )?;
    Ok(true)
}
