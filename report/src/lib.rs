//! Tables, JSON and pictures of dmuss plans.
