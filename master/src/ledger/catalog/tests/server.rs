//! The PostgreSQL that `.ci/with-postgres` runs.

use super::super::Location;
use std::{env, path::Path, process::Command};

/// Runs one query with `psql`, and gives its answer or its complaint.
pub fn psql(connection: &str, sql: &str) -> Result<String, String> {
    let output = Command::new("psql")
        .args(["-XAtc", sql, connection])
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(text(&output.stderr)),
    }
}

#[derive(Clone)]
pub struct Server {
    pub port: u16,
    /// Without quotes, so that PgBouncer reads it too.
    pub login: String,
}

impl Server {
    pub fn new_database() -> Self {
        let url = env::var("DMUSS_TEST_POSTGRES").expect("run this through .ci/with-postgres");
        let name = format!(
            "test_{}",
            hex::encode(dmuss_proto::secrecy::os_random::<8>())
        );
        psql(&url, &format!("CREATE DATABASE {name}")).unwrap();
        let config: tokio_postgres::Config = url.parse().unwrap();
        let user = config.get_user().unwrap();
        let password = String::from_utf8_lossy(config.get_password().unwrap());
        Self {
            port: config.get_ports()[0],
            login: format!("host=127.0.0.1 dbname={name} user={user} password={password}"),
        }
    }

    pub fn connection(&self) -> String {
        let authority = env::var("DMUSS_TEST_POSTGRES_CA").unwrap();
        format!("{} port={} sslrootcert={authority}", self.login, self.port)
    }

    pub fn location(&self) -> Location {
        Location::postgres(&self.connection(), Path::new("")).unwrap()
    }

    /// Changes a default of this database, for connections that are made from now on.
    pub fn set_default(&self, setting: &str) {
        let name = psql(&self.connection(), "SELECT current_database()").unwrap();
        psql(
            &self.connection(),
            &format!("ALTER DATABASE {name} SET {setting}"),
        )
        .unwrap();
    }
}
