//! Numbers in seven bits a byte, lowest first. Only for bytes that this crate wrote.

#[inline(always)]
pub(crate) fn write_varint(mut number: u64, mut write: impl FnMut(u8)) {
    while number >= 0x80 {
        write(number as u8 | 0x80);
        number >>= 7;
    }
    write(number as u8);
}

#[inline(always)]
pub(crate) fn take_varint(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first().expect("a varint is whole");
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}
