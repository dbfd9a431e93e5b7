//! The protocol, its limits, and the commands about a connection.

use crate::start;

#[test]
fn sigterm_stops_it_cleanly() {
    let mut server = start(&[]);
    server.client().check("set k v => +OK\n get k => \"v\"");
    server.stop();
}
