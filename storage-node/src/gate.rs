//! Who may call what on a node.

use crate::store::Store;
use dmuss_daemon::{Audit, Gate, INTROSPECT, Method};
use dmuss_proto::certificate::{Principal, Role};
use tonic::Status;

impl Gate for Store {
    const SERVICE: &'static str = dmuss_proto::v1::node_server::SERVICE_NAME;
    const METHODS: &'static [Method] = &[
        Method {
            name: "Head",
            audit: Audit::Read,
        },
        Method {
            name: "Read",
            audit: Audit::Read,
        },
        Method {
            name: "ReadStream",
            audit: Audit::Read,
        },
        Method {
            name: "ReadLayout",
            audit: Audit::Read,
        },
        Method {
            name: "Watch",
            audit: Audit::Read,
        },
        Method {
            name: "Stage",
            audit: Audit::Change,
        },
        Method {
            name: "Announce",
            audit: Audit::Change,
        },
        Method {
            name: "Inventory",
            audit: Audit::Never,
        },
        Method {
            name: "Erase",
            audit: Audit::Change,
        },
    ];
    const WATCHES: &'static [&'static str] = &["Watch"];

    fn admit(&self, caller: &Principal, method: &str) -> Result<(), Status> {
        match (caller.role, method) {
            (Role::Master, _) | (Role::Admin, INTROSPECT) => Ok(()),
            (Role::Node, INTROSPECT) if *caller == self.identity.principal => Ok(()),
            (Role::User, "Head" | "Read" | "ReadStream" | "ReadLayout" | "Watch" | INTROSPECT) => {
                self.admit_user(&caller.name, method)
            }
            _ => Err(Status::permission_denied(format!(
                "{caller} may not call {method} on a node"
            ))),
        }
    }
}

impl Store {
    fn admit_user(&self, user: &str, method: &str) -> Result<(), Status> {
        let node = &self.identity.principal.name;
        let Some(records) = self.records() else {
            return Err(Status::unavailable(
                "it has no data yet, and waits for the master",
            ));
        };
        let Some(grant) = records.roster.grant(user) else {
            return Err(Status::permission_denied(format!(
                "{user} is not a user of this cluster"
            )));
        };
        if grant.nodes.contains(node) || method == "Head" && grant.former_nodes.contains(node) {
            return Ok(());
        }
        Err(Status::permission_denied(format!(
            "{node} is not in the access set of {user}"
        )))
    }
}
