//! Tests that SQLite and Redis follow the same rules.
//!
//! The rules are written twice: in Rust in `sqlite/`, and in Lua in `redis/write.lua`. These tests make
//! the same writes to both stores, and compare every outcome and everything that can be read back.

mod cases;
mod pair;
