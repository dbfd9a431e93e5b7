//! A data set's position in a replication history, as it is stored with the data.
//!
//! The whole form is `offset db id epoch cache`. It is an aux field of a snapshot, and an annotation at the start
//! of each AOF increment and wherever more than the offset changes. Every other batch of the AOF ends with an
//! annotation of the offset alone. The id is `-` when the data has gone on past the offset by an unknown amount.

use std::fmt;

use pcache_formats::aof::Batch;

pub const AUX_NAME: &str = "pcache-position";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub offset: u64,
    /// The database that the stream had selected.
    pub db: usize,
    pub id: Option<String>,
    pub epoch: u64,
    pub cache: String,
}

impl fmt::Display for Mark {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { offset, db, id, epoch, cache } = self;
        write!(out, "{offset} {db} {} {epoch} {cache}", id.as_deref().unwrap_or("-"))
    }
}

/// Follows the marks of the files as they load.
#[derive(Default)]
pub struct Recovered {
    mark: Option<Mark>,
    /// Commands came after the last mark.
    is_overtaken: bool,
    /// Something was taken out of the AOF, or a mark makes no sense.
    is_edited: bool,
}

impl Recovered {
    pub fn note_snapshot(&mut self, aux: &[(Vec<u8>, Vec<u8>)]) {
        aux.iter().filter(|(name, _)| name == AUX_NAME.as_bytes()).for_each(|(_, text)| self.note(text));
    }

    pub fn note_batch(&mut self, batch: &Batch<'_>) {
        for position in batch.positions() {
            match position {
                Some(text) => self.note(text),
                None => self.is_overtaken = true,
            }
        }
    }

    fn note(&mut self, text: &[u8]) {
        self.is_overtaken = false;
        self.is_edited |= self.parse(text).is_none();
    }

    fn parse(&mut self, text: &[u8]) -> Option<()> {
        let mut words = str::from_utf8(text).ok()?.split(' ');
        let offset = words.next()?.parse::<i64>().ok()?.try_into().ok()?;
        let Some(db) = words.next() else { return self.mark.as_mut().map(|mark| mark.offset = offset) };
        let id = Some(words.next()?).filter(|id| is_id(id)).map(str::to_owned);
        let (epoch, cache) = (words.next()?.parse().ok()?, words.next().unwrap_or_default().to_owned());
        self.mark = Some(Mark { offset, db: db.parse().ok()?, id, epoch, cache });
        Some(())
    }

    pub(super) fn finish(self) -> Option<Mark> {
        let is_exact = !self.is_overtaken && !self.is_edited;
        self.mark.map(|mark| Mark { id: mark.id.filter(|_| is_exact), ..mark })
    }
}

pub fn is_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use pcache_formats::aof::Reader;

    use super::*;

    const SET: &str = "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n";

    fn recover(aof: &str) -> Option<Mark> {
        let (mut recovered, mut reader) = (Recovered::default(), Reader::new(aof.as_bytes(), 0));
        while let Ok(Some(batch)) = reader.next_batch() {
            recovered.note_batch(&batch);
        }
        recovered.finish()
    }

    #[test]
    fn a_position_is_exact_only_if_nothing_follows_it_and_nothing_was_removed() {
        let first = Mark { offset: 5, db: 3, id: Some("a".repeat(40)), epoch: 2, cache: "shop/carts".into() };
        let whole = format!("#REPL:{first}\r\n{SET}#REPL:40\r\n");
        let exact = Mark { offset: 40, ..first };
        assert_eq!(recover(&whole).as_ref(), Some(&exact));
        assert_eq!(recover(&format!("{whole}*3\r\n$3\r\nSE")).as_ref(), Some(&exact));
        let at_least = Some(Mark { id: None, ..exact });
        assert_eq!(recover(&format!("{whole}{SET}#REPL:7")), at_least);
        assert_eq!(recover(&format!("#REPL:edited\r\n{whole}")), at_least);
        assert_eq!(recover(SET), None);
    }
}
