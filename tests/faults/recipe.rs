//! Runs the commands of the manual as they are written there.

use crate::clock::ms;
use crate::rig::Rig;
use dmuss_proto::timing::Timing;
use std::path::Path;

/// The shell blocks under one heading. Dropping it requires that each has been run.
pub struct Recipe(Vec<&'static str>);

impl Recipe {
    pub fn of(page: &'static str, heading: &str) -> Self {
        let mut sections = page.split("\n## ");
        let section = sections
            .find(|section| section.starts_with(heading))
            .expect(heading);
        Self(
            section
                .split("```sh\n")
                .skip(1)
                .map(|rest| rest.split("```").next().unwrap())
                .collect(),
        )
    }

    /// Runs the next block. Where it says `ID`, that is the history which n1 holds.
    pub async fn step(&mut self, rig: &Rig) {
        let mut script = self.0.remove(0).to_owned();
        if script.contains(" ID\n") {
            let status = rig
                .until("there is a choice", |status| status.histories.len() > 1)
                .await;
            let side = status
                .histories
                .iter()
                .find(|side| side.nodes.contains(&"n1".into()));
            script = script.replace(" ID\n", &format!(" {}\n", side.unwrap().id));
        }
        let binaries = Path::new(env!("CARGO_BIN_EXE_dmuss")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        let mut shell = tokio::process::Command::new("sh");
        shell.args(["-ec", &script]).current_dir(rig.root());
        let output = shell
            .env("PATH", path)
            .env("DMUSS_IDENTITY", "cluster/admin")
            .output()
            .await
            .unwrap();
        assert!(
            output.status.success(),
            "{script}{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

impl Drop for Recipe {
    fn drop(&mut self) {
        assert!(
            std::thread::panicking() || self.0.is_empty(),
            "not run: {:?}",
            self.0
        );
    }
}

/// In real time, as the commands are processes.
pub async fn rig(sketch: &str) -> Rig {
    let rig = Rig::with(
        sketch,
        Timing {
            probe: ms(200),
            scrub: ms(600_000),
            ..Timing::default()
        },
    )
    .await;
    rig.put("alice/a", "kept").await;
    rig
}
