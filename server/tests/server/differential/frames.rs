//! Looking inside replies, whichever protocol they came in.

use pcache_testkit::Frame;

/// The elements of an aggregate. A map gives its keys and values in turn, as it does in RESP2.
pub fn parts(frame: &mut Frame) -> Vec<&mut Frame> {
    match frame {
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => items.iter_mut().collect(),
        Frame::Map(pairs) => pairs.iter_mut().flat_map(|(key, value)| [key, value]).collect(),
        _ => Vec::new(),
    }
}

/// Every string in a reply, in order.
pub fn strings(frame: &Frame) -> Vec<Vec<u8>> {
    match frame {
        Frame::Bulk(text) | Frame::Status(text) | Frame::Double(text) => vec![text.clone()],
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => {
            items.iter().flat_map(strings).collect()
        }
        Frame::Map(pairs) => pairs.iter().flat_map(|(key, value)| [key, value]).flat_map(strings).collect(),
        _ => Vec::new(),
    }
}

/// Visits the frames that stand at the same place in two replies, outermost first.
pub fn side_by_side(ours: &mut Frame, theirs: &mut Frame, visit: &mut impl FnMut(&mut Frame, &mut Frame)) {
    visit(ours, theirs);
    parts(ours).into_iter().zip(parts(theirs)).for_each(|(ours, theirs)| side_by_side(ours, theirs, visit));
}

fn is_one_of(frame: &Frame, names: &str) -> bool {
    matches!(frame, Frame::Bulk(text) if names.split(' ').any(|name| name.as_bytes() == text))
}

/// Visits the values of the fields with these names, at any depth.
pub fn fields(
    ours: &mut Frame,
    theirs: &mut Frame,
    names: &str,
    mut visit: impl FnMut(&mut Frame, &mut Frame),
) {
    side_by_side(ours, theirs, &mut |ours, theirs| {
        let mut pairs = parts(ours).into_iter().zip(parts(theirs));
        while let (Some((name, _)), Some((ours, theirs))) = (pairs.next(), pairs.next()) {
            if is_one_of(name, names) {
                visit(ours, theirs);
            }
        }
    });
}

/// Takes out the fields with these names, at any depth.
pub fn remove_fields(frame: &mut Frame, names: &str) {
    match frame {
        Frame::Map(pairs) => pairs.retain(|(name, _)| !is_one_of(name, names)),
        Frame::Array(items) => {
            let kept = items.chunks(2).filter(|pair| !is_one_of(&pair[0], names));
            *items = kept.flatten().cloned().collect();
        }
        _ => {}
    }
    parts(frame).into_iter().for_each(|part| remove_fields(part, names));
}

/// Sorts an aggregate whose elements go in groups of `width`.
pub fn sort(frame: &mut Frame, width: usize) {
    match frame {
        Frame::Map(pairs) => pairs.sort(),
        Frame::Array(items) | Frame::Set(items) => {
            let mut groups: Vec<_> = items.chunks(width).collect();
            groups.sort();
            *items = groups.concat();
        }
        _ => {}
    }
}

/// Keeps only the types and the lengths of aggregates.
pub fn blank(frame: &mut Frame) {
    match frame {
        Frame::Bulk(text) | Frame::Double(text) => text.clear(),
        Frame::Integer(number) => *number = 0,
        _ => parts(frame).into_iter().for_each(blank),
    }
}
