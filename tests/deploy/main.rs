//! Running dmuss in earnest: the Compose file, monitoring, masters on PostgreSQL, and others' clients.

mod audit_log;
mod clients;
mod compose;
mod database;
mod monitoring;
mod postgres;
mod support;
