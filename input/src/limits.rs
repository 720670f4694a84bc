//! Every limit of dmuss. Each stands well above real use, so that reaching one means a mistake.

use std::time::Duration;

/// Bytes in a `.env` or JSON file. Such a file is held in memory whole; `put` streams larger data.
pub const MAX_TEXT_BYTES: usize = 64 << 20;

/// Bytes in a topology or configuration file: room for [`MAX_USERS`] users of thirty nodes each.
pub const MAX_TOML_BYTES: usize = 16 << 20;

/// Objects and arrays inside one another in a JSON file. It bounds the parser's stack.
pub const MAX_JSON_DEPTH: usize = 64;

/// Bytes in a secret's name, in composed UTF-8. It also bounds the depth of a tree of files.
pub const MAX_NAME_BYTES: usize = 1024;

/// Bytes between two slashes of a secret's name: what common file systems allow in a file name.
pub const MAX_COMPONENT_BYTES: usize = 255;

/// Bytes in the name of a cluster, node, user, writer or admin, as in a DNS label.
pub const MAX_IDENTIFIER_BYTES: usize = 63;

/// Storage nodes in a topology.
pub const MAX_NODES: usize = 4096;

/// Users in a topology, and likewise writers.
pub const MAX_USERS: usize = 65_536;

/// Masters in a topology, standbys included.
pub const MAX_MASTERS: usize = 64;

/// Nodes in one access set. Each needs its own non-zero element of GF(256).
pub const MAX_ACCESS_SET_NODES: usize = 255;

/// Versions of one secret that a topology can ask to keep.
pub const MAX_KEEP_VERSIONS: u32 = 1_000_000;

/// Secrets in one batch: a tree of files, or an imported file.
pub const MAX_BATCH_SECRETS: usize = 1_000_000;

/// Bytes in all the names of one imported file. JSON's nesting lets a small file spell long names.
pub const MAX_IMPORT_NAME_BYTES: usize = 128 << 20;

/// The longest duration, a century, so that adding one to a clock reading cannot overflow.
pub const MAX_DURATION: Duration = Duration::from_secs(36_525 * 86_400);

/// Bytes in `NAME=value` for one environment variable: the most that Linux passes to a command.
pub const MAX_VARIABLE_BYTES: usize = (128 << 10) - 1;

/// Symbolic links followed to find an output file, as in Linux.
pub const MAX_LINK_HOPS: usize = 40;
