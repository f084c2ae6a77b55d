//! Black-box tests: the real binary, over a real socket.

mod access;
mod api;
mod arcs;
mod beams;
mod certified;
mod claims;
mod clinic;
mod cluster;
mod command_line;
mod conic;
mod costs;
mod damage;
mod delivery;
mod files;
mod goals;
mod machines;
mod notation;
mod outages;
mod queue;
mod reference;
mod refusals;
mod site;
mod storage;
mod support;
mod thesis;
mod witness;
