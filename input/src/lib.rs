//! The files and names that people give to dmuss.
