//! The mathematics: which register an element raises, and how many elements a set of registers implies.

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that remain after the index.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// One byte a register, each below 64.
pub type Registers = [u8; REGISTERS];

/// The register of an element, and the value that the register must at least have.
pub fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

/// The format fixes the function and its seed.
fn murmur64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let scramble = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ scramble(bytes.len() as u64), |hash, word| {
        scramble(hash ^ scramble(fold(scramble(u64::from_le_bytes(*word)))))
    });
    if !tail.is_empty() {
        hash = scramble(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scramble(fold(hash)))
}

/// Otmar Ertl's estimator, which Redis uses, so that the same registers give the same count.
pub fn estimate(registers: &Registers) -> u64 {
    const ALPHA: f64 = 0.5 * std::f64::consts::LOG2_E;
    let mut histogram = [0u32; 64];
    registers.iter().for_each(|&value| histogram[usize::from(value)] += 1);
    let (size, with) = (REGISTERS as f64, |value: usize| f64::from(histogram[value]));
    let saturated = size * tau(1.0 - with(RANK_BITS + 1) / size);
    let sum = (1..=RANK_BITS).rev().fold(saturated, |sum, value| (sum + with(value)) * 0.5);
    (ALPHA * size * size / (sum + size * sigma(with(0) / size))).round() as u64
}

/// Adds terms until they no longer change the sum.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let before = sum;
        sum += next_term();
        if sum == before {
            return sum;
        }
    }
}

/// Corrects for the share of registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Corrects for the registers that are at their maximum, given the share that are not.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}
