//! Reads a stream on a thread of its own, so that inflating and decoding share the work.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, sync_channel};

const PIECE_BYTES: u64 = 1 << 18;
const PIECES_AHEAD: usize = 8;

struct Pieces {
    current: Cursor<Vec<u8>>,
    coming: Receiver<io::Result<Vec<u8>>>,
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.current = Cursor::new(self.coming.recv().unwrap_or(Ok(Vec::new()))?);
        }
        self.current.read(buffer)
    }
}

/// `source` is read only a little further than `consume` reads.
pub fn read_ahead<T>(mut source: impl Read + Send, consume: impl FnOnce(&mut dyn Read) -> T) -> T {
    let (sender, coming) = sync_channel(PIECES_AHEAD);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut has_more = true;
            while has_more {
                let mut piece = Vec::with_capacity(PIECE_BYTES as usize);
                let read = source.by_ref().take(PIECE_BYTES).read_to_end(&mut piece);
                has_more = read.as_ref().is_ok_and(|&bytes| bytes > 0);
                has_more &= sender.send(read.map(|_| piece)).is_ok();
            }
        });
        consume(&mut Pieces { current: Cursor::default(), coming })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_on_every_byte_and_any_error_and_may_stop_early() {
        let mut random = fastrand::Rng::with_seed(3);
        let bytes: Vec<u8> = (0..3 * PIECE_BYTES + 5).map(|_| random.u8(..)).collect();
        let all = |stream: &mut dyn Read| {
            let mut read = Vec::new();
            stream.read_to_end(&mut read).map(|_| read)
        };
        assert!(read_ahead(&bytes[..], all).unwrap() == bytes);
        assert!(read_ahead(flate2::read::ZlibDecoder::new(&bytes[..]), all).is_err());
        assert_eq!(read_ahead(io::repeat(7), |stream| all(&mut stream.take(2))).unwrap(), [7, 7]);
    }
}
