//! Running dmuss in earnest: the Compose file, monitoring, and masters on PostgreSQL.

mod audit_log;
mod compose;
mod database;
mod monitoring;
mod postgres;
mod support;
