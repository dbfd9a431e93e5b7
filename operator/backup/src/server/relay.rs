//! A signed-in connection, passed on as plain bytes.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::mpsc::{TryRecvError, sync_channel};
use std::time::Duration;

use super::{Server, failed, lost};
use crate::Result;

/// An encrypted stream cannot be read and written by two threads, so one takes turns.
const TURN: Duration = Duration::from_millis(2);
const CHUNK_BYTES: usize = 16 * 1024;

impl Server {
    /// Copies `input` to the server and its replies to `output`, in constant memory, until either side ends.
    pub fn relay(&self, mut input: impl Read + Send + 'static, mut output: impl Write) -> Result<()> {
        let mut connection = self.connect()?;
        connection.set_timeout(TURN)?;
        let (sender, requests) = sync_channel(1);
        std::thread::spawn(move || -> io::Result<()> {
            let mut chunk = [0; CHUNK_BYTES];
            loop {
                let count = input.read(&mut chunk)?;
                if count == 0 || sender.send(chunk[..count].to_vec()).is_err() {
                    return Ok(());
                }
            }
        });
        let mut chunk = [0; CHUNK_BYTES];
        loop {
            match requests.try_recv() {
                Ok(bytes) => connection.stream.write_all(&bytes).map_err(lost)?,
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return Ok(()),
            }
            match connection.stream.read(&mut chunk) {
                Ok(0) => return Err(failed("the server closed the connection")),
                Ok(count) => {
                    output.write_all(&chunk[..count]).and_then(|()| output.flush()).map_err(failed)?
                }
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(lost(error)),
            }
        }
    }
}
