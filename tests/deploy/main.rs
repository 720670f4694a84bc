//! Running dmuss in earnest: the Compose file, monitoring, masters on PostgreSQL, and others' clients.

mod audit_log;
mod clients;
mod compose;
mod database;
mod monitoring;
mod moving;
mod postgres;
mod readers;
mod support;
