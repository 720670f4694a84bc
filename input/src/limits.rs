//! Every limit of dmuss. Each stands well above real use, so that reaching one means a mistake.

use std::time::Duration;

/// Bytes in a `.env`, JSON or YAML file. Such a file is held in memory whole; `put` streams larger data.
pub const MAX_TEXT_BYTES: usize = 64 << 20;

/// Bytes in a topology or configuration file: room for [`MAX_USERS`] users of thirty nodes each.
pub const MAX_TOML_BYTES: usize = 16 << 20;

/// Objects and arrays inside one another in a JSON or YAML file. It bounds the parser's stack.
pub const MAX_JSON_DEPTH: usize = 64;

/// Bytes in a secret's name, in composed UTF-8. It also bounds the depth of a tree of files.
pub const MAX_NAME_BYTES: usize = 1024;

/// Bytes between two slashes of a secret's name: what common file systems allow in a file name.
pub const MAX_COMPONENT_BYTES: usize = 255;

/// Bytes in the name of a cluster, node, user, writer or admin, as in a DNS label.
pub const MAX_IDENTIFIER_BYTES: usize = 63;

/// Storage nodes in a topology.
pub const MAX_NODES: usize = 4096;

/// Users in a topology file, and likewise writers.
pub const MAX_USERS: usize = 65_536;

/// Users that a cluster is founded with, or grows to. With sets of eight nodes, the roster of a change
/// then fills two thirds of [`MAX_RECORD_BYTES`].
pub const MAX_CLUSTER_USERS: usize = 16_384;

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

/// Characters in a value that `put --generate` makes.
pub const MAX_GENERATED_CHARACTERS: usize = 65_536;

/// A line of up to this many bytes is likely a password or a token, whose final newline is a slip.
pub const SHORT_VALUE_BYTES: usize = 1024;

/// Notes about one imported file, and likewise warnings. More are only counted.
pub const MAX_IMPORT_REMARKS: usize = 20;

/// Bytes in a line of a file for `docker run --env-file`, which refuses a longer one.
pub const MAX_DOCKER_LINE_BYTES: usize = (64 << 10) - 1;

/// Bytes in `NAME=value` for one environment variable: the most that Linux passes to a command.
pub const MAX_VARIABLE_BYTES: usize = (128 << 10) - 1;

/// Symbolic links followed to find an output file, as in Linux.
pub const MAX_LINK_HOPS: usize = 40;

// Stored data.

/// Bytes in one batch, and so in one secret. The master keeps 32 bytes for each 2 MiB of a share.
pub const MAX_VALUE_BYTES: u64 = 1 << 40;

/// Bytes in all the names of one batch, which the master holds in memory.
pub const MAX_BATCH_NAME_BYTES: usize = 128 << 20;

/// Bytes in one share, or in one user's part of a placement.
pub const MAX_SHARE_BYTES: u64 = 1 << 50;

/// Bytes in a placement's layout, which holds the matrices of all its stripes.
pub const MAX_LAYOUT_BYTES: usize = 15 << 20;

/// Bytes in a commit or a roster. Both must fit one message.
pub const MAX_RECORD_BYTES: usize = 7 << 20;

/// Users whose last changes a commit lists one by one, once every node has heard of them.
pub const MAX_LISTED_CHANGES: usize = 256;

/// Bytes in a value that counts as small, and so is kept out of the placements of large ones.
pub const SMALL_VALUE_BYTES: u64 = 16 << 10;

/// Bytes of one user's small values, with their padding, up to which they lie beside other users'.
pub const LIGHT_USER_BYTES: u64 = 32 << 10;

/// Users in a placement of such values. Each of them fetches its layout, and parts of the others' shares.
pub const MAX_LIGHT_USERS: usize = 32;

/// Users in any placement: as many as the planner can mix stripes for.
pub const MAX_PLACEMENT_USERS: usize = 1024;

/// A placement holds at most one part in this many of the store, so that a rewrite needs little room.
/// More parts would give each reader more indexes to look through.
pub const STORE_PARTS: u64 = 16;

/// The least and the most that this comes to, in bytes.
pub const PLACEMENT_BYTES: (u64, u64) = (32 << 20, 16 << 30);

/// Bytes of one batch's small values that wait in the master's memory for placements of their own.
/// Further ones go with the large values, until a `compact`.
pub const MAX_WAITING_BYTES: u64 = 64 << 20;

/// Master restarts that a commit always remembers.
pub const MIN_LINEAGE: usize = 64;

/// Master restarts that a commit remembers while a node is away. One that was away for more can
/// seem to hold another history, and an admin must then choose.
pub const MAX_LINEAGE: usize = 1024;

/// Replaced placements that the master remembers. It is slower to erase a share of an older one.
pub const MAX_RETIRED_PLACEMENTS: usize = 4096;

/// Recent writes that the master remembers, so as to store a repeated one once.
pub const MAX_RECEIPTS: usize = 100_000;

/// Disk space that each daemon holds back, so that a delete works on a full disk.
pub const RESERVE_BYTES: usize = 32 << 10;

/// Disk space that the log of a SQLite catalog keeps, also while the master is stopped, so that the
/// master starts and records deletes on a full disk.
pub const CATALOG_LOG_BYTES: u64 = 512 << 10;

/// The pace of a node's background scrub.
pub const SCRUB_BYTES_PER_SECOND: u64 = 32 << 20;

/// The scrub is this many times slower while the node takes changes, or serves a long read.
pub const SCRUB_BUSY_FACTOR: u32 = 16;

/// Each inventory of a node measures the length of every new share, and of about this many others.
pub const MEASURED_SHARES: usize = 64;

/// However many shares a node has, each is measured in one of this many inventories. It is new for as many.
pub const MEASURING_TURNS: usize = 16;

/// Levels below a folder given to `recover` in which it looks for nodes' folders: enough for
/// `DATE/cluster/nodes/NAME/data`.
pub const MAX_RECOVER_DEPTH: usize = 5;

/// Verified chunks, of 16 KiB, that `recover` keeps while it reads a placement.
pub const MAX_RECOVER_CHUNKS: usize = 1024;

/// Ways of decoding a row from some of the columns that `recover` keeps while it reads a placement.
pub const MAX_RECOVER_SOLVERS: usize = 1024;

// Messages.

/// Bytes in one gRPC message. It bounds what a lying peer can make anyone allocate.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// Fields in one gRPC message, each item of a list counted.
pub const MAX_MESSAGE_FIELDS: usize = 200_000;

/// Bytes in a batch that is sent as one message. A larger one is streamed.
pub const MAX_WRITE_BYTES: usize = 512 << 10;

/// Bytes in a write that goes over the same connection as an admin's other calls. A larger one
/// could hold up their pings on a slow link.
pub const MAX_QUICK_WRITE_BYTES: usize = 16 << 10;

/// Bytes of small writes that share one placement.
pub const MAX_GROUP_BYTES: u64 = 8 << 20;

/// Bytes of shares in one read from a node.
pub const MAX_READ_BYTES: usize = 2 << 20;

/// The same for a read that is streamed. Each of its ranges is within [`MAX_READ_BYTES`].
pub const MAX_STREAM_BYTES: usize = 4 << 20;

/// Bytes of rows, in hex, in one query to PostgreSQL, which takes at most 1 GiB. The row of the
/// largest batch fits, so only a whole catalog is ever sent in parts.
pub const MAX_STATEMENT_BYTES: usize = 512 << 20;

/// Ranges in one read from a node.
pub const MAX_READ_RANGES: usize = 128;

/// Bytes of layouts that a node sends unasked with a commit.
pub const MAX_HEAD_LAYOUT_BYTES: usize = 64 << 10;

/// Secrets in one message that lists or compares them. With the longest names they take 11 MiB.
pub const MAX_PAGE_SECRETS: usize = 10_000;

/// How often the master begins a copy or a comparison again because its secrets have moved or changed.
pub const MAX_COPY_ATTEMPTS: usize = 16;

/// Bytes of lost secrets' names in one report. The rest are counted.
pub const MAX_LISTED_BYTES: usize = 8 << 20;

/// Lost secrets' names in one report.
pub const MAX_LISTED_NAMES: usize = 120_000;

/// Bytes that an error's message takes in its header. Most gRPC libraries take 8 KiB of headers.
pub const MAX_STATUS_BYTES: usize = 6 << 10;

/// The same for what a node says, which is quoted in messages that list many nodes.
pub const MAX_NODE_TEXT_BYTES: usize = 512;

/// Bytes in the header that carries request ids.
pub const MAX_REQUEST_ID_BYTES: usize = 4096;

// Connections.

/// Open connections of one daemon.
pub const MAX_CONNECTIONS: usize = 16_384;

/// Open connections of one identity to one daemon.
pub const MAX_IDENTITY_CONNECTIONS: usize = 2048;

/// Open connections with revoked or expired certificates, which are only told so, on one daemon.
pub const MAX_REFUSED_CONNECTIONS: usize = 256;

/// TLS handshakes in progress on one daemon.
pub const MAX_HANDSHAKES: usize = 4096;

/// Calls open on one connection.
pub const MAX_STREAMS: u32 = 256;

/// Calls that a daemon serves at once for one user. More wait their turn, and delay nobody else.
pub const MAX_USER_CALLS: usize = 16;

/// Watches that a node keeps open for one user. A client that is refused one polls instead.
pub const MAX_USER_WATCHES: usize = 4096;

/// Calls that a daemon serves at once for the master, one admin or one writer.
pub const MAX_WRITER_CALLS: usize = 256;

/// Calls of one identity that may be waiting for their turn on one daemon.
pub const MAX_WAITING_CALLS: usize = 8192;

/// So many of a user's calls may wait on a node however slowly they move. One more is refused at once if it
/// would wait for longer than [`CALL_TIME`], by when its caller has given up.
pub const PATIENT_CALLS: usize = 64;

/// Bytes in the headers of one call.
pub const MAX_HEADER_BYTES: u32 = 8 << 10;

/// Streamed batches that the master takes at once from one identity. More wait their turn.
pub const MAX_UPLOADS: usize = 8;

/// Open connections to a daemon's metrics address.
pub const MAX_METRICS_CONNECTIONS: usize = 32;

/// Bytes in flight on one connection.
pub const WINDOW_BYTES: u32 = 8 << 20;

/// Bytes in flight from a user to a node, and in one request of a user's.
pub const USER_WINDOW_BYTES: u32 = 128 << 10;

/// Bytes in one HTTP/2 frame.
pub const FRAME_BYTES: u32 = 1 << 20;

/// Bytes that TLS may have ready for one socket.
pub const SOCKET_BUFFER_BYTES: usize = 256 << 10;

// Times.

/// For a TLS handshake.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// For a node's answer to one call.
pub const CALL_TIME: Duration = Duration::from_secs(8);

/// For a peer that makes no progress on a transfer, or does not answer a ping.
pub const STALL_TIME: Duration = Duration::from_secs(30);

/// A connection with no new call for this long is closed, at the latest after twice as long.
pub const IDLE_TIME: Duration = Duration::from_secs(300);

/// Between two messages of an upload, which may come from a slow pipe.
pub const UPLOAD_IDLE_TIME: Duration = Duration::from_secs(600);

/// Between two messages of a share. A node is silent while the stripes of other nodes go by.
pub const STAGE_IDLE_TIME: Duration = Duration::from_secs(86_400);

/// The least pace at which a node must take a share or verify its own, after a first grace. It
/// keeps a node that only just makes progress from holding up the master.
pub const MIN_BYTES_PER_SECOND: u64 = 512 << 10;

/// For an admin client to find an active master, from its first failed try. A lone master that
/// cannot be reached gets a tenth of it.
pub const FAILOVER_TIME: Duration = Duration::from_secs(15);

/// For the answer to a ping that waits behind an upload on a slow link. A master that is gone is
/// noticed much sooner, over a second connection.
pub const SLOW_PING_TIME: Duration = Duration::from_secs(600);

/// For PostgreSQL to answer, beyond the time that the rows take at [`MIN_BYTES_PER_SECOND`].
pub const DATABASE_TIME: Duration = Duration::from_secs(30);

/// For new nodes to start, on `apply`.
pub const APPLY_WAIT_TIME: Duration = Duration::from_secs(30);

/// How far a daemon's clock may differ from most of the others before `status` names it.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// Between two searches for large placements to merge.
pub const LARGE_MERGE_REST_TIME: Duration = Duration::from_secs(10);

/// Before a scheduled refresh that failed is tried again, unless the schedule is tighter.
pub const REFRESH_RETRY_TIME: Duration = Duration::from_secs(60);

/// Between two reports of a job's progress to its admin.
pub const PROGRESS_TIME: Duration = Duration::from_millis(200);

/// Between two updates of the master's metrics.
pub const MASTER_GAUGE_TIME: Duration = Duration::from_secs(2);

/// For calls in flight to finish, after SIGTERM.
pub const DRAIN_TIME: Duration = Duration::from_secs(8);

/// How long before a certificate expires the warnings begin, at the most.
pub const EXPIRY_WARNING_TIME: Duration = Duration::from_secs(30 * 86_400);

/// For an outside CA's certificate they begin when one part in this many of its life is left, by
/// which time a program that renews it should have done so.
pub const EXPIRY_WARNING_FRACTION: i64 = 5;

// The waits that fault tests shorten, through `Timing`.

/// How long a read waits for a straggler that it can do without.
pub const HEDGE_TIME: Duration = Duration::from_millis(40);

/// How long a write waits for a straggler that it can do without.
pub const STRAGGLER_TIME: Duration = Duration::from_secs(1);

/// How often the master compares each node with the catalog.
pub const PROBE_TIME: Duration = Duration::from_millis(500);

/// How long replaced shares stay, so that reads in flight can finish.
pub const LINGER_TIME: Duration = Duration::from_secs(1);

/// The least rest between a node's scrubs.
pub const SCRUB_TIME: Duration = Duration::from_secs(5);

/// How long a silent master keeps its claim on a shared catalog.
pub const LEASE_TIME: Duration = Duration::from_secs(4);

// Smaller waits of daemons, clients and commands.

/// The head start of one address of a name over its next, as RFC 8305 advises.
pub const NEXT_ADDRESS_TIME: Duration = Duration::from_millis(250);

/// Before a daemon accepts again, after an error such as running out of descriptors.
pub const ACCEPT_RETRY_TIME: Duration = Duration::from_millis(20);

/// Between two log lines about refused connections, which strangers can cause.
pub const COMPLAINT_TIME: Duration = Duration::from_secs(10);

/// For a refused peer to read why, before its connection is closed.
pub const TLS_ALERT_TIME: Duration = Duration::from_millis(500);

/// For a peer whose certificate is revoked to read that, before its connection is closed.
pub const REFUSAL_TIME: Duration = Duration::from_secs(3);

/// Between two writes of the file that says when each certificate was last used.
pub const LAST_USE_SAVE_TIME: Duration = Duration::from_secs(60);

/// Between two readings of a daemon's certificates, if no new connection makes it look sooner.
pub const EXPIRY_METRIC_TIME: Duration = Duration::from_secs(5);

/// Between two questions of `status --wait`.
pub const STATUS_POLL_TIME: Duration = Duration::from_millis(50);

/// For a daemon to answer `health`.
pub const HEALTH_TIME: Duration = Duration::from_secs(3);

/// How long the prompt waits for more of a paste after a line, in tenths of a second.
pub const PASTE_TENTHS: u8 = 5;

/// How long a job runs before it gets a progress bar.
pub const PROGRESS_DELAY_TIME: Duration = Duration::from_millis(100);

/// Between two looks of `up` for daemons that have ended or appeared.
pub const CHILD_POLL_TIME: Duration = Duration::from_millis(200);

/// For the cluster of a test or of `demo` to become healthy.
pub const LOCAL_HEALTHY_TIME: Duration = Duration::from_secs(60);

/// A daemon of `up` that ends this soon never started, and takes the others down with it.
pub const STARTUP_TIME: Duration = Duration::from_secs(1);

/// How long reads avoid a node that failed, if they can do without it.
pub const SUSPICION_TIME: Duration = Duration::from_secs(2);

/// Twice the longest step of the kernel clock that stamps files.
pub const CLOCK_TICK: Duration = Duration::from_millis(20);

// Watching.

/// The first rest before a watcher tries a node again. Each further one is twice as long.
pub const WATCH_FIRST_REST_TIME: Duration = Duration::from_millis(100);

/// The longest such rest, and so about the longest that a watcher overlooks a node's return.
pub const WATCH_LONGEST_REST_TIME: Duration = Duration::from_secs(5);

/// Between two questions to a node that cannot be watched.
pub const WATCH_POLL_TIME: Duration = Duration::from_secs(1);

/// Between two checks of a watcher that no node has prompted.
pub const WATCH_CHECK_TIME: Duration = Duration::from_secs(120);

/// A burst of changes delays the restart of a command by at most this many times `--settle`.
pub const MAX_SETTLE_PERIODS: u32 = 10;

// The agent.

/// Bytes in a value that the agent serves: the most that Vault's default storage takes in one entry.
pub const MAX_AGENT_VALUE_BYTES: u64 = 1 << 20;

/// Bytes in the values of one folder that the agent serves as one secret.
pub const MAX_AGENT_FOLDER_BYTES: u64 = 4 << 20;

/// Bytes of replies that the agent keeps for repeated requests, and again of values under `--max-stale`.
pub const AGENT_CACHE_BYTES: usize = 16 << 20;

/// Bytes of the agent's finished replies: those that it keeps, and those that it is still sending.
pub const AGENT_REPLY_BYTES: usize = 64 << 20;

/// Replies that the agent makes at once. More wait their turn.
pub const MAX_AGENT_LOOKUPS: usize = 8;

/// Open connections of the agent.
pub const MAX_AGENT_CONNECTIONS: usize = 1024;

/// Bytes in the first line and the headers of a request to the agent. It reads no body.
pub const MAX_AGENT_REQUEST_BYTES: usize = 16 << 10;

/// Bytes in the agent's token.
pub const MAX_TOKEN_BYTES: usize = 1024;

/// For the agent to answer: a check of the nodes that was under way, its own, and a read.
pub const AGENT_REPLY_TIME: Duration = Duration::from_secs(25);

/// Between two looks of the agent at its token file.
pub const AGENT_FILE_TIME: Duration = Duration::from_secs(1);

/// The longest between two checks of the nodes under `--max-stale`.
pub const AGENT_CHECK_TIME: Duration = Duration::from_secs(5);

/// How old a check of the nodes may be for a question about the agent's health, which needs no token.
pub const AGENT_HEALTH_TIME: Duration = Duration::from_secs(1);

// Certificates that dmuss issues.

/// How long the CA lasts.
pub const CA_LIFETIME: Duration = Duration::from_secs(20 * 365 * 86_400);

/// Certificates start this long ago, for hosts whose clocks are behind.
pub const CLOCK_SKEW: Duration = Duration::from_secs(86_400);

/// How long any other certificate lasts, unless `cert renew` is told otherwise.
pub const CERTIFICATE_LIFETIME: Duration = Duration::from_secs(730 * 86_400);

/// Steps in the history of the signing key. A rotation takes two, and every roster holds them all.
pub const MAX_KEY_CHANGES: usize = 1024;

// Logs and caches.

/// Certificates of one identity whose last use a daemon remembers.
pub const MAX_REMEMBERED_CERTIFICATES: usize = 4;

/// Identities in one message that lists certificates.
pub const MAX_LISTED_IDENTITIES: usize = 1000;

/// Certificates in a chain, from an identity's own up to the root.
pub const MAX_CHAIN_CERTIFICATES: usize = 8;

/// Bytes of calls in one file of the audit log. Its checkpoints come on top.
pub const AUDIT_FILE_BYTES: u64 = 16 << 20;

/// Full files that are kept of the shared audit log, and again of each caller's older lines.
pub const AUDIT_OLD_FILES: u32 = 4;

/// The files for the older lines of a user are this many times smaller. There may be thousands of
/// users, and none of their lines is about a change.
pub const AUDIT_READER_FRACTION: u64 = 16;

/// The longest that a line of the audit log waits for a signed checkpoint.
pub const AUDIT_CHECKPOINT_TIME: Duration = Duration::from_secs(2);

/// Between two tries to begin a new file of the audit log, as on a full disk.
pub const AUDIT_RETRY_TIME: Duration = Duration::from_secs(60);

/// A longer line of a read or a refusal counts as several against the next two limits.
pub const AUDIT_LINE_BYTES: usize = 256;

/// Reads and refusals of one identity that the audit log takes in a row. More are only counted.
pub const AUDIT_BURST_LINES: u32 = 2000;

/// Reads and refusals of one identity that the audit log takes in the long run.
pub const AUDIT_LINES_PER_SECOND: u32 = 20;

/// Names in one line of the audit log. A change goes on in more lines; a refusal counts the rest.
pub const MAX_AUDITED_NAMES: usize = 1000;

/// Checked share signatures that a client remembers for each node.
pub const MAX_CACHED_SEALS: usize = 1024;

/// Index pages, of about 16 KiB, that a client keeps for each placement.
pub const MAX_CACHED_PAGES: usize = 512;
