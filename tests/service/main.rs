//! Black-box tests: the real binary, over a real socket.

mod access;
mod api;
mod certified;
mod clinic;
mod cluster;
mod command_line;
mod conic;
mod damage;
mod files;
mod queue;
mod refusals;
mod site;
mod storage;
mod support;
mod thesis;
