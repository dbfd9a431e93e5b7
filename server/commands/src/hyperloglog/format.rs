//! A HyperLogLog as a string, in Redis's format. Clients can write any bytes there, so nothing is trusted.
//!
//! The header is `HYLL`, the encoding, three unused bytes and the cached count, whose top bit marks it stale. Dense
//! registers take six bits each, lowest bits first.

use super::registers::{REGISTERS, Registers};
use super::sparse::{self, Raised};
use crate::{Error, Result};

pub const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const ENCODING_AT: usize = 4;
const COUNT_AT: usize = 8;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;

const CORRUPT: Error = Error::new("INVALIDOBJ Corrupted HLL object detected");

pub fn empty() -> Vec<u8> {
    let mut bytes = b"HYLL".to_vec();
    bytes.push(SPARSE);
    bytes.resize(HEADER_BYTES, 0);
    bytes.extend(sparse::encode(0, REGISTERS));
    bytes
}

/// Every other function here takes only bytes that passed this.
pub fn check_header(bytes: &[u8]) -> Result {
    match (bytes, bytes.len()) {
        ([b'H', b'Y', b'L', b'L', DENSE, ..], DENSE_BYTES) => Ok(()),
        ([b'H', b'Y', b'L', b'L', SPARSE, ..], HEADER_BYTES..) => Ok(()),
        _ => Err(Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.")),
    }
}

pub fn is_dense(bytes: &[u8]) -> bool {
    bytes[ENCODING_AT] == DENSE
}

pub fn cached_count(bytes: &[u8]) -> Option<u64> {
    let count = u64::from_le_bytes(*bytes[COUNT_AT..].first_chunk()?);
    (count >> 63 == 0).then_some(count)
}

pub fn cache_count(bytes: &mut [u8], count: u64) {
    bytes[COUNT_AT..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
}

pub fn mark_count_stale(bytes: &mut [u8]) {
    bytes[HEADER_BYTES - 1] |= 0x80;
}

/// Three bytes hold four dense registers.
fn unpack([a, b, c]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([a, b, c, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 0x3f)
}

fn pack(values: [u8; 4]) -> [u8; 3] {
    let [a, b, c, _] = values.iter().rev().fold(0, |bits, &value| bits << 6 | u32::from(value)).to_le_bytes();
    [a, b, c]
}

/// Raises each of `registers` to its value in `bytes`.
pub fn merge_into(registers: &mut Registers, bytes: &[u8]) -> Result {
    let body = &bytes[HEADER_BYTES..];
    if is_dense(bytes) {
        for (four, &packed) in registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0) {
            four.iter_mut()
                .zip(unpack(packed))
                .for_each(|(register, value)| *register = value.max(*register));
        }
        return Ok(());
    }
    let mut rest = &mut registers[..];
    for run in sparse::runs(body) {
        let covered = rest.split_off_mut(..run.len).ok_or(CORRUPT)?;
        covered.iter_mut().for_each(|register| *register = run.value.max(*register));
    }
    if rest.is_empty() { Ok(()) } else { Err(CORRUPT) }
}

pub fn registers(bytes: &[u8]) -> Result<Registers> {
    let mut registers = [0; REGISTERS];
    merge_into(&mut registers, bytes).map(|()| registers)
}

pub fn make_dense(bytes: &mut Vec<u8>) -> Result {
    if !is_dense(bytes) {
        let mut dense = Vec::with_capacity(DENSE_BYTES);
        dense.extend_from_slice(&bytes[..HEADER_BYTES]);
        dense[ENCODING_AT] = DENSE;
        dense.extend(registers(bytes)?.as_chunks().0.iter().flat_map(|&four| pack(four)));
        *bytes = dense;
    }
    Ok(())
}

/// Raises a register to at least a value, and says whether it changed. Only a sparse value can fail.
pub fn raise(bytes: &mut Vec<u8>, (index, value): (usize, u8), max_sparse_bytes: usize) -> Result<bool> {
    if !is_dense(bytes) {
        match sparse::raise(bytes, HEADER_BYTES, (index, value), max_sparse_bytes) {
            Raised::Yes => return Ok(true),
            Raised::AlreadyThere => return Ok(false),
            Raised::Corrupt => return Err(CORRUPT),
            Raised::NeedsDense => make_dense(bytes)?,
        }
    }
    let packed = &mut bytes[HEADER_BYTES..].as_chunks_mut().0[index / 4];
    let mut four = unpack(*packed);
    let is_raised = four[index % 4] < value;
    if is_raised {
        four[index % 4] = value;
        *packed = pack(four);
    }
    Ok(is_raised)
}
