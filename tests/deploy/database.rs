//! The PostgreSQL that `.ci/with-postgres` runs.

use crate::support::Processes;
use std::{env, fs, process::Command};

/// A new database on the server that the environment names.
pub struct Database {
    pub url: String,
}

impl Database {
    pub fn create() -> Self {
        let url = env::var("DMUSS_TEST_POSTGRES").expect("run this through .ci/with-postgres");
        let name = format!("test_{:x}", rand::random::<u64>());
        let own = format!("{}/{name}", url.rsplit_once('/').unwrap().0);
        Self { url }.query(&format!("CREATE DATABASE {name}"));
        Self { url: own }
    }

    pub fn query(&self, sql: &str) -> String {
        let output = Command::new("psql")
            .args(["-XAtc", sql, &self.url])
            .output();
        let output = output.unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim().into()
    }
}

pub fn trust_postgres(cluster: &Processes, master: &str) {
    let authority = env::var("DMUSS_TEST_POSTGRES_CA").unwrap();
    fs::copy(authority, cluster.path(master).join("postgres-ca.pem")).unwrap();
}
