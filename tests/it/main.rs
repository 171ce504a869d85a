//! Tests of the real binary, against real stores, TLS and clients, on loopback.

mod harness;

mod admin;
mod aws;
mod bodies;
mod cluster;
mod commands;
mod config;
mod connections;
mod contract;
mod cors;
mod credentials;
mod echo;
mod embedding;
mod fairness;
mod fetch;
mod framing;
mod headers;
mod limits;
mod logs;
mod matching;
mod names;
mod protocols;
mod readings;
mod refresh;
mod reload;
mod replies;
mod revocation;
mod scopes;
mod sqlite;
mod stop;
mod targets;
mod tokens;
mod transfer;
mod upstreams;
mod worker;
