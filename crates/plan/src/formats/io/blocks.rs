//! A large text file in blocks of whole lines, so that it is parsed on all cores and never held whole.

use super::text::decode;
use super::{bad_file, read_failed};
use crate::InputError;
use crate::json::is_meant_as_json;
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};
use rayon::prelude::*;
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// Also the longest line, and the longest header.
const BLOCK_BYTES: usize = 1 << 20;
const BLOCKS_FOR_EACH_THREAD: usize = 4;

#[derive(Default)]
pub struct Block {
    pub text: String,
    /// How many lines of the file come before it.
    pub lines_before: usize,
}

/// A line ends with LF, CRLF or a lone CR.
pub fn count_line_ends(text: &[u8]) -> usize {
    let Some(&last) = text.last() else { return 0 };
    let ends_line = |(&byte, &next): (&u8, &u8)| u8::from((byte == b'\n') | (byte == b'\r') & (next != b'\n'));
    // In runs whose count fits a byte, which vectorises well.
    let in_run =
        |(run, next): (&[u8], &[u8])| usize::from(run.iter().zip(next).map(ends_line).fold(0, u8::wrapping_add));
    text.chunks(128).zip(text[1..].chunks(128)).map(in_run).sum::<usize>() + usize::from(last == b'\n' || last == b'\r')
}

pub struct Blocks {
    /// It turns UTF-16 into UTF-8, so that a line ends in the same bytes in every encoding.
    file: DecodeReaderBytes<File, Vec<u8>>,
    /// Read, but not yet handed out.
    ahead: Vec<u8>,
    lines_before: usize,
}

impl Blocks {
    pub fn open(path: &Path) -> Result<Self, InputError> {
        let file = File::open(path).map_err(read_failed)?;
        let file = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file);
        let mut blocks = Self { file, ahead: Vec::new(), lines_before: 0 };
        blocks.fill().map(|()| blocks)
    }

    pub fn starts_as_json(&self) -> bool {
        is_meant_as_json(&String::from_utf8_lossy(&self.ahead))
    }

    fn fill(&mut self) -> Result<(), InputError> {
        let room = BLOCK_BYTES - self.ahead.len();
        self.ahead.reserve(room);
        (&mut self.file).take(room as u64).read_to_end(&mut self.ahead).map(drop).map_err(read_failed)
    }

    /// Just after the last line end, but never between a CR and its LF.
    fn last_whole_line(&self) -> Option<usize> {
        let ahead = self.ahead.strip_suffix(b"\r").unwrap_or(&self.ahead);
        ahead.iter().rposition(|byte| b"\r\n".contains(byte)).map(|place| place + 1)
    }

    pub fn next(&mut self) -> Result<Option<Block>, InputError> {
        self.fill()?;
        let end = if self.ahead.len() < BLOCK_BYTES { Some(self.ahead.len()) } else { self.last_whole_line() };
        let after = self.ahead.split_off(end.unwrap_or(BLOCK_BYTES));
        let text = decode(&std::mem::replace(&mut self.ahead, after))?.into_owned();
        let Some(end) = end else {
            let line = self.lines_before + 1;
            return Err(bad_file(format!("line {line} is over 1 MiB long; a matrix as text has one entry a line")));
        };
        let block = Block { text, lines_before: self.lines_before };
        self.lines_before += count_line_ends(block.text.as_bytes());
        Ok((end > 0).then_some(block))
    }

    /// Parses the remaining blocks side by side, and hands each to `take` in the file's order.
    pub fn parse_rest<T: Send>(
        mut self,
        parse: impl Fn(&Block) -> T + Sync,
        mut take: impl FnMut(&Block, T) -> Result<(), InputError> + Send,
    ) -> Result<(), InputError> {
        let count = BLOCKS_FOR_EACH_THREAD * rayon::current_num_threads();
        let (mut read, mut parsed): (Vec<Block>, Vec<(Block, T)>) = (Vec::new(), Vec::new());
        loop {
            // One batch is taken and another read, which one thread must do, while that between them is parsed.
            let take_and_read = || {
                parsed.into_iter().try_for_each(|(block, own)| take(&block, own))?;
                std::iter::from_fn(|| self.next().transpose()).take(count).collect::<Result<Vec<_>, _>>()
            };
            let parse_each = || read.par_iter().with_max_len(1).map(&parse).collect::<Vec<T>>();
            let (next, results) = rayon::join(take_and_read, parse_each);
            parsed = std::mem::replace(&mut read, next?).into_iter().zip(results).collect();
            if read.is_empty() && parsed.is_empty() {
                return Ok(());
            }
        }
    }
}
