//! Vault's own clients, unmodified, against the agent. To run these:
//!
//! `DMUSS_TEST_CLIENTS=$(.ci/clients/install) cargo test --test deploy clients -- --ignored`

use crate::support::{Processes, command, dmuss, until};
use dmuss::{admin::Batch, ports::Ports};
use std::process::{Child, Command, Stdio};
use std::{env, fs, path::Path};

/// One of the programs that `.ci/clients/install` installs.
pub fn client(name: &str) -> Command {
    let folder =
        env::var_os("DMUSS_TEST_CLIENTS").expect("set DMUSS_TEST_CLIENTS, as .ci/run does");
    command(&Path::new(&folder).join(name))
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

pub struct Killed(pub Child);

impl Drop for Killed {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

const HVAC: &str = "
import hvac
client = hvac.Client()
kv = client.secrets.kv.v2
read = lambda path, **more: kv.read_secret_version(path, raise_on_deleted_version=True, **more)['data']['data']
print(client.is_authenticated(), client.sys.is_sealed(), client.sys.read_leader_status()['ha_enabled'])
print(read('app'), read('app/PW', version=1), kv.list_secrets('')['data']['keys'])
print(kv.read_secret_metadata('app/PW')['data']['current_version'])
for refused in [lambda: read('absent'), lambda: kv.create_or_update_secret('app', {})]:
    try:
        refused()
    except hvac.exceptions.VaultError as error:
        print(type(error).__name__, error.errors)
";

const BAO_AGENT: &str = r#"
auto_auth {
  method "token_file" { config = { token_file_path = "token" } }
}
template_config { static_secret_render_interval = "1s" }
template {
  contents    = "{{ with secret \"secret/data/app\" }}{{ .Data.data.USER }}:{{ .Data.data.PW }}{{ end }} {{ secrets \"secret/metadata/app\" }}"
  destination = "rendered"
}
"#;

#[tokio::test]
#[ignore = "needs Vault's clients: set DMUSS_TEST_CLIENTS"]
async fn vaults_clients_read_through_the_agent() {
    let (cluster, mut ports) = (Processes::on_sqlite().await, Ports::default());
    let (admin, address) = (cluster.admin(), ports.address("agent").unwrap().to_string());
    let batch = Batch::new().put("alice", "app/USER", "é").unwrap();
    admin
        .write(batch.put("alice", "app/PW", "one").unwrap())
        .await
        .unwrap();
    admin.put("alice", "app/PW", "two").await.unwrap();
    let here = |mut command: Command, line: &str| {
        command
            .args(line.split_whitespace())
            .current_dir(cluster.path(""));
        command
    };
    let _agent = Killed(
        here(
            dmuss(),
            &format!("-i users/alice agent --token-file token --listen {address}"),
        )
        .spawn()
        .unwrap(),
    );
    until("the agent can read", async || {
        here(dmuss(), &format!("health users/alice --listen {address}"))
            .output()
            .unwrap()
            .status
            .success()
    })
    .await;
    let token = fs::read_to_string(cluster.path("token")).unwrap();
    let run = |name: &str, line: &str| {
        let mut command = here(client(name), line);
        command
            .env("HOME", cluster.path(""))
            .env("VAULT_ADDR", format!("http://{address}"))
            .env("VAULT_TOKEN", &token);
        command
    };

    for (line, expected) in [
        ("kv get -field=PW secret/app", "two"),
        ("kv get -mount=secret -version=1 -field=value app/PW", "one"),
        ("kv get secret/app", "USER    é"),
        ("kv list -format=json secret/app", "\"USER\""),
        ("kv list secret", "app/"),
        ("kv metadata get secret/app/PW", "Version 2"),
        ("token lookup", "alice"),
        ("status", "Sealed"),
    ] {
        let output = printed(&mut run("bao", line));
        assert!(output.contains(expected), "{line}: {output}");
    }
    for (line, words) in [
        ("kv get secret/absent", "No value found"),
        ("kv put secret/app a=b", "permission denied"),
        ("kv get kv/app", "--mount"),
    ] {
        let output = run("bao", line).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(words),
            "{line}: {output:?}"
        );
    }
    assert_eq!(
        printed(run("python", "-X utf8 -c").arg(HVAC)),
        "True False False\n{'PW': 'two', 'USER': 'é'} {'value': 'one'} ['app', 'app/']\n2\nInvalidPath []\nForbidden ['permission denied']\n"
    );
    assert_eq!(
        printed(&mut run("vaultrs-client", "")),
        "{\"PW\": \"two\", \"USER\": \"é\"}\n{\"value\": \"one\"}\n[\"PW\", \"USER\"]\n2\nalice\nfalse\nThe Vault server returned an error (status code 404)\n"
    );

    fs::write(cluster.path("agent.hcl"), BAO_AGENT).unwrap();
    let _templates = Killed(
        run("bao", "agent -config=agent.hcl -log-level=error")
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    for value in ["three", "four"] {
        admin.put("alice", "app/PW", value).await.unwrap();
        until("the template is rendered", async || {
            fs::read_to_string(cluster.path("rendered"))
                .is_ok_and(|text| text == format!("é:{value} [PW USER]"))
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs PyYAML: set DMUSS_TEST_CLIENTS"]
async fn a_yaml_parser_reads_back_what_a_template_quotes() {
    let cluster = Processes::on_sqlite().await;
    let value =
        String::from_iter(('\0'..'\u{120}').chain("\u{2028}\u{feff}\u{ffff}🔑: - no".chars()));
    cluster.admin().put("alice", "key", &value).await.unwrap();
    fs::write(cluster.path("t.j2"), "key: {{ secret('key') | yaml }}\n").unwrap();
    printed(
        dmuss()
            .args("-i users/alice render t.j2 -o out.yml".split(' '))
            .current_dir(cluster.path("")),
    );
    let load = "import sys, yaml; sys.stdout.buffer.write(yaml.safe_load(open(sys.argv[1], 'rb'))['key'].encode())";
    assert_eq!(
        printed(
            client("python")
                .args(["-c", load])
                .arg(cluster.path("out.yml"))
        ),
        value
    );
}
