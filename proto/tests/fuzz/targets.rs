//! What the fuzzer does with its bytes. A panic is a finding.

use dmuss_input::environment::{Format, Import, ImportOptions};
use dmuss_input::{Topology, environment, parse_prefix, request::Question};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::share::{Run, SEAL_BYTES, Seal, ShareWriter};
use dmuss_proto::format::signing::{Kind, Signer};
use dmuss_proto::format::{Fields, PlacementId, index};
use dmuss_proto::v1::Signed;
use std::sync::LazyLock;

static SIGNER: LazyLock<Signer> = LazyLock::new(Signer::for_tests);

/// Panics if there is no such target.
pub fn run(target: &str, bytes: &[u8]) {
    match target {
        "share" => share(bytes),
        "index" => index(bytes),
        "records" => records(bytes),
        "layout" => layout(bytes),
        "environment" => environment(bytes),
        "topology" => topology(bytes),
        "request" => request(bytes),
        _ => panic!("there is no fuzz target {target}"),
    }
}

fn share(bytes: &[u8]) {
    // As a share file: whatever its seal claims, the parts to read lie within the claimed file.
    if let Ok(seal) = Seal::parse(&bytes[bytes.len().saturating_sub(SEAL_BYTES)..]) {
        let (geometry, count) = (seal.geometry(), seal.geometry().chunk_count());
        for first in [0, count / 2, count - 1] {
            let (data, proof) = geometry.extents(first..count.min(first + 128));
            assert!(
                data.iter()
                    .chain(&proof)
                    .all(|at| at.start < at.end && at.end <= geometry.layout_offset())
            );
        }
    }
    // As a node's answer about a real share: only the truth passes.
    let Some((&[first, count, cut_high, cut_low], answer)) = bytes.split_first_chunk() else {
        return;
    };
    static SEALED: LazyLock<dmuss_proto::format::share::VerifiedSeal> = LazyLock::new(|| {
        let (mut writer, id) = (
            ShareWriter::new(Default::default()),
            PlacementId::parse(&[0; 16]).unwrap(),
        );
        writer.push(
            Run::new(Default::default(), 0, vec![7; 16_390].into()),
            &mut Vec::new(),
        );
        let tail = writer.finish(&SIGNER, id, "n1", b"").unwrap();
        Seal::parse(&tail[tail.len() - SEAL_BYTES..])
            .unwrap()
            .verify(&SIGNER.verifier(), id, "n1")
            .unwrap()
    });
    let (data, proof) =
        answer.split_at(usize::from(u16::from_be_bytes([cut_high, cut_low])).min(answer.len()));
    if SEALED
        .check(
            first.into()..u64::from(first) + u64::from(count),
            data,
            proof,
        )
        .is_ok()
    {
        assert!(data.iter().all(|&byte| byte == 7));
    }
}

fn index(bytes: &[u8]) {
    if let Ok(root) = index::Root::parse(bytes) {
        for name in root
            .pages
            .iter()
            .map(|page| page.0.as_str())
            .chain(["", "m"])
            .take(8)
        {
            for pages in [root.pages_for(name), root.pages_under(name)] {
                assert!(root.pages.get(pages).is_some());
            }
        }
    }
    let mut entries = Vec::new();
    if index::read_page(&mut Fields::new("a page", bytes), |_| true, &mut entries).is_ok() {
        assert!(
            entries
                .iter()
                .all(|entry| entry.range().start <= entry.range().end)
        );
        assert!(bytes.starts_with(&index::write_page(&entries)));
    }
}

/// The bytes are signed first, or nothing past the signature would be reached.
fn records(bytes: &[u8]) {
    let signed = |kind| Signed {
        body: bytes.to_vec().into(),
        signature: SIGNER.sign(kind, bytes).into(),
    };
    if let Ok(commit) = Commit::verify(&SIGNER.verifier(), &signed(Kind::Commit)) {
        assert!(commit.descends_from(commit.stamp));
        let again = Commit::sign(
            &SIGNER,
            commit.stamp,
            commit.roster,
            commit.placements.clone(),
            commit.lineage,
            Some(commit.provenance),
        );
        assert_eq!(
            Commit::verify(&SIGNER.verifier(), &again.signed)
                .unwrap()
                .placements,
            commit.placements
        );
    }
    if let Ok(roster) = Roster::verify(&SIGNER.verifier(), &signed(Kind::Roster)) {
        assert!(
            roster
                .users
                .iter()
                .all(|grant| roster.grant(&grant.user).is_some())
        );
    }
}

fn layout(bytes: &[u8]) {
    let Ok(layout) = Layout::parse(bytes) else {
        return;
    };
    for stripe in &layout.stripes {
        let columns = stripe.code.columns();
        for (column, &node) in columns.iter().enumerate() {
            assert!(stripe.share_offset(column, stripe.cut.width - 1) < layout.share_bytes[node]);
        }
        let available: Vec<_> = (0..columns.len())
            .map(|column| column != bytes.len() % (columns.len() + 1))
            .collect();
        for (index, part) in stripe.code.parts().iter().enumerate() {
            assert!(layout.root_range(part.user()).start <= layout.users[part.user()].index_bytes);
            if let Some(solver) = stripe.code.decoder(index, &available) {
                assert!(solver.inputs().iter().all(|&column| available[column]));
                let mut rows = vec![[0; 3]; part.rate()];
                let mut outputs: Vec<_> = rows.iter_mut().map(|row| &mut row[..]).collect();
                solver.apply(&vec![&b"abc"[..]; solver.inputs().len()], &mut outputs);
            }
        }
    }
}

/// Whatever is imported and then exported is imported again as the same values.
fn environment(bytes: &[u8]) {
    let mut options = ImportOptions::default();
    options.expand = bytes.len().is_multiple_of(4);
    let parsed = Import::parse(bytes, "input", options).map(|import| import.secrets);
    let Ok(pairs) = parsed.or_else(|_| environment::parse(bytes, "input")) else {
        return;
    };
    let mut secrets: Vec<_> = pairs
        .into_iter()
        .map(|(name, value)| (name.into_string(), value))
        .collect();
    secrets.sort_by(|a, b| a.0.cmp(&b.0));
    let values = |mut values: Vec<Vec<u8>>| {
        values.sort();
        values
    };
    let original = values(secrets.iter().map(|secret| secret.1.to_vec()).collect());
    for (format, exported) in [
        (Format::Env, environment::export_env("", &secrets)),
        (Format::Env, environment::export_dotenv("", &secrets)),
        (Format::Json, environment::export_json("", &secrets)),
    ] {
        if let (Ok(exported), false) = (exported, secrets.is_empty()) {
            (options.format, options.expand) = (Some(format), false);
            let again = match Import::parse(&exported, "export", options) {
                // A name may have turned into one that marks a file as encrypted.
                Err(error) if error.to_string().contains("still encrypted") => continue,
                again => again.unwrap().secrets,
            };
            assert_eq!(
                values(again.iter().map(|pair| pair.1.to_vec()).collect()),
                original
            );
        }
    }
}

fn topology(bytes: &[u8]) {
    let Ok(text) = dmuss_input::text::decode(bytes, "input") else {
        return;
    };
    if let Ok(topology) = Topology::parse(&text, "input") {
        assert_eq!(
            Topology::parse(&topology.to_toml(), "output").unwrap(),
            topology
        );
        assert_eq!(
            topology.access().unwrap().users().len(),
            topology.users.len()
        );
        topology.check_addresses().ok();
    }
}

/// A request to the agent gives only a valid name, which is the one that its own spelling gives.
fn request(bytes: &[u8]) {
    let Ok(target) = str::from_utf8(bytes) else {
        return;
    };
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    for is_list in [false, true] {
        let Ok(Some(question)) = Question::parse("secret", path, query, is_list) else {
            continue;
        };
        let name = question.name();
        assert_eq!(parse_prefix(name).unwrap(), name);
        let spelt: String = name.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let again = Question::parse("secret", &format!("/v1/secret/metadata/{spelt}"), "", true);
        assert_eq!(again.unwrap(), Some(Question::List(name.into())));
    }
}
