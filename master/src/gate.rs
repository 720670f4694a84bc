//! Who may call what on the master.

use crate::master::Master;
use dmuss_daemon::{Audit, Gate, INTROSPECT, Method};
use dmuss_proto::certificate::{Principal, Role};
use dmuss_proto::v1;
use tonic::Status;

impl Gate for Master {
    const SERVICE: &'static str = v1::admin_server::SERVICE_NAME;
    const METHODS: &'static [Method] = &[
        Method {
            name: "Write",
            audit: Audit::Change,
        },
        Method {
            name: "Upload",
            audit: Audit::Change,
        },
        Method {
            name: "Destroy",
            audit: Audit::Change,
        },
        Method {
            name: "Status",
            audit: Audit::Read,
        },
        Method {
            name: "Audit",
            audit: Audit::Read,
        },
        Method {
            name: "Repair",
            audit: Audit::Change,
        },
        Method {
            name: "Compact",
            audit: Audit::Change,
        },
        Method {
            name: "Refresh",
            audit: Audit::Change,
        },
        Method {
            name: "Apply",
            audit: Audit::Change,
        },
        Method {
            name: "AbortApply",
            audit: Audit::Change,
        },
        Method {
            name: "KeepHistory",
            audit: Audit::Change,
        },
        Method {
            name: "Revoke",
            audit: Audit::Change,
        },
        Method {
            name: "RevokeIdentity",
            audit: Audit::Change,
        },
        Method {
            name: "Revocations",
            audit: Audit::Never,
        },
        Method {
            name: "Certificates",
            audit: Audit::Read,
        },
        Method {
            name: "RotateKey",
            audit: Audit::Change,
        },
        Method {
            name: "List",
            audit: Audit::Read,
        },
        Method {
            name: "Compare",
            audit: Audit::Read,
        },
        Method {
            name: "Copy",
            audit: Audit::Change,
        },
        Method {
            name: "Rollback",
            audit: Audit::Change,
        },
        Method {
            name: "DeletePrefix",
            audit: Audit::Change,
        },
        Method {
            name: "UndeletePrefix",
            audit: Audit::Change,
        },
        Method {
            name: "DestroyPrefix",
            audit: Audit::Change,
        },
    ];

    fn admit(&self, caller: &Principal, method: &str) -> Result<(), Status> {
        match (caller.role, method) {
            (Role::Admin, _)
            | (Role::Master | Role::Writer, INTROSPECT)
            | (Role::Writer, "Write" | "Upload" | "Revocations") => Ok(()),
            _ => Err(Status::permission_denied(format!(
                "{caller} may not call {method} on the master"
            ))),
        }
    }
}
