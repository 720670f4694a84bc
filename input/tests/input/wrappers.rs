//! What kubectl, vault and aws print, and files that are still encrypted.

use dmuss_input::environment::{Format, ImportOptions};

use crate::support::{gives, import, outcome, refused, saved_forms};

const KUBERNETES: &str = r#"{"apiVersion": "v1", "data": {"PW": "cGVhcg=="}, "kind": "Secret",
"metadata": {"name": "x", "creationTimestamp": null}}"#;

#[test]
fn an_envelope_is_taken_off_and_named() {
    let vault = |data: &str| {
        format!(
            "{{\"request_id\": \"1\", \"lease_duration\": 0,\n\"data\": {data}, \"warnings\": null}}"
        )
    };
    let aws = |secret: &str| {
        format!(
            "{{\"ARN\": \"a\", \"Name\": \"prod/PW\",\n{secret}, \"VersionStages\": [\"AWSCURRENT\"]}}"
        )
    };
    for file in [
        KUBERNETES.into(),
        "apiVersion: v1\ndata:\n  PW: |\n    cGVh\n    cg==\nkind: Secret\ntype: Opaque\n".into(),
        "apiVersion: v1\nkind: Secret\ndata:\n  PW: b2xk\nstringData:\n  PW: pear\n".into(),
        "apiVersion: v1\nkind: ConfigMap\ndata:\n  PW: pear\n".into(),
        vault(r#"{"data": {"PW": "pear"}, "metadata": {"custom_metadata": null, "version": 1}}"#),
        vault(r#"{"PW": "pear"}"#),
        "data:\n  PW: pear\nlease_duration: 0\nlease_id: \"\"\nwarnings: null\n".into(),
        aws(r#""SecretString": "{\"PW\": \"pear\"}""#),
        aws(r#""SecretString": "pear""#),
        aws(r#""SecretBinary": "cGVhcg==""#),
    ] {
        gives(&file, &["PW=pear", "note: app"]);
    }
    gives(
        &vault(r#"{"data": {"PW": "pear"}}"#),
        &["data/PW=pear", "note: app"],
    );
    gives(
        r#"{"kind": "Secret", "data": {"PW": "cGVhcg=="}}"#,
        &["kind=Secret", "data/PW=cGVhcg=="],
    );
    refused(
        import(vault(r#"{"data": null, "metadata": {"version": 2}}"#)),
        &["deleted in Vault"],
    );
    refused(
        import(KUBERNETES.replace("cGVhcg==", "CANARY!")),
        &["app, line 1", "base64"],
    );
    refused(
        import(KUBERNETES.replace(r#""PW": "cGVhcg==""#, "")),
        &["no secret in it"],
    );
    refused(
        import("apiVersion: v1\nkind: List\nitems: []\n"),
        &["name one"],
    );
}

#[test]
fn a_format_that_is_named_is_read_plainly() {
    let mut options = ImportOptions::default();
    options.format = Some(Format::Json);
    let plain = outcome(KUBERNETES.replace("null", "0"), options).unwrap();
    assert_eq!(
        plain[..3],
        ["apiVersion=v1", "data/PW=cGVhcg==", "kind=Secret"]
    );
    options.format = Some(Format::Yaml);
    assert_eq!(outcome("{a: 1}", options).unwrap(), ["a=1"]);
}

#[test]
fn a_file_that_is_still_encrypted_is_refused_with_the_command_that_decrypts_it() {
    let sealed = "ENC[AES256_GCM,data:CANARY,iv:A,tag:B,type:str]";
    for (file, command) in [
        (
            format!("PW={sealed}\nsops_mac={sealed}\n"),
            "sops --decrypt",
        ),
        (
            format!(
                "{{\"PW\": \"{sealed}\",\n\"sops\": {{\"kms\": null, \"mac\": \"{sealed}\"}}}}"
            ),
            "sops --decrypt",
        ),
        (
            format!("PW: {sealed}\nsops:\n  kms: []\n  mac: {sealed}\n"),
            "sops --decrypt",
        ),
        (
            "DOTENV_PUBLIC_KEY=\"03\"\nPW=\"encrypted:CANARY\"\n".into(),
            "dotenvx decrypt",
        ),
        (
            "apiVersion: v1\nkind: SealedSecret\nspec:\n  encryptedData: {}\n".into(),
            "kubectl get",
        ),
    ] {
        for form in saved_forms(&file) {
            refused(import(form), &["still encrypted", command]);
        }
    }
    refused(
        import("$ANSIBLE_VAULT;1.1;AES256\n6162\n"),
        &["still encrypted", "ansible-vault"],
    );
    refused(
        import(b"age-encryption.org/v1\n\xff"),
        &["still encrypted", "age --decrypt"],
    );
    gives(
        &format!("PW={sealed}\n"),
        &[&format!("PW={sealed}"), "warning: app, line 1"],
    );
}
