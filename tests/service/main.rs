//! Black-box tests: the real binary, over a real socket.

mod api;
mod certified;
mod clinic;
mod command_line;
mod conic;
mod files;
mod lifecycle;
mod refusals;
mod support;
mod thesis;
