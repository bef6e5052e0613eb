//! Paths inside the folder: raw bytes joined by `/`. The folder itself is the empty path.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::encoding::{Decoded, require};

/// The name of the state folder.
pub const STATE_DIR: &str = ".potluck";
pub const IGNORE_FILE: &[u8] = b".potluckignore";
const MAX_PATH_BYTES: usize = 4095;
const MAX_NAME_BYTES: usize = 255;
const CONFLICT_MARK: &[u8] = b".conflict-";
const CONFLICT_DIGITS: usize = 8;
const MAX_EXTENSION_BYTES: usize = 16;

pub fn validate(path: &[u8]) -> Decoded<()> {
    require(path.len() <= MAX_PATH_BYTES, "its path is longer than 4095 bytes")?;
    require(!path.contains(&0), "its path holds a zero byte")?;
    for name in path.split(|&byte| byte == b'/') {
        require(!matches!(name, b"" | b"." | b".."), "its path could leave the folder")?;
        require(!is_reserved(name), "its path is reserved for potluck's state")?;
    }
    Ok(())
}

/// Whether some filesystem could take `name` for the state folder.
pub fn is_reserved(name: &[u8]) -> bool {
    let starts_with =
        |start: &[u8]| name.get(..start.len()).is_some_and(|name| name.eq_ignore_ascii_case(start));
    if !matches!(name.first(), Some(b'.' | b'p' | b'P' | 0x80..))
        || (name.is_ascii() && !starts_with(b".potluc") && !starts_with(b"potluc"))
    {
        return false;
    }
    // HFS+ skips these code points; FAT and SMB drop trailing dots and spaces, and make short names.
    let invisible = |c: &char| matches!(*c as u32, 0x200C..=0x200F | 0x202A..=0x202E | 0x206A..=0x206F | 0xFEFF);
    let text = String::from_utf8_lossy(name);
    let folded = || {
        let visible = text.trim_end_matches(['.', ' ']).chars().filter(|c| !invisible(c));
        visible.flat_map(char::to_lowercase)
    };
    folded().eq(STATE_DIR.chars()) || folded().eq("potluc~1".chars())
}

/// The parent and the name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

pub fn parent(path: &[u8]) -> &[u8] {
    split(path).0
}

pub fn join(parent: &[u8], name: &[u8]) -> Vec<u8> {
    if parent.is_empty() { name.to_vec() } else { [parent, b"/", name].concat() }
}

/// The directories above `path`, outermost first, without the folder itself.
pub fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..path.len()).filter(|&index| path[index] == b'/').map(|index| &path[..index])
}

pub fn to_std(path: &[u8]) -> PathBuf {
    OsStr::from_bytes(path).into()
}

/// `None` if the path is absolute or climbs.
pub fn from_std(path: &Path) -> Option<Vec<u8>> {
    path.components().try_fold(Vec::new(), |joined, component| match component {
        Component::Normal(name) => Some(join(&joined, name.as_bytes())),
        Component::CurDir => Some(joined),
        _ => None,
    })
}

/// `notes.txt` becomes `notes.conflict-0badf00d.txt`, shortened to stay within the limits.
pub fn conflict_name(path: &[u8], mark: u32) -> Vec<u8> {
    let (parent, name) = split(path);
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let suffix = [CONFLICT_MARK, format!("{mark:08x}").as_bytes(), extension].concat();
    let room = MAX_NAME_BYTES.min(MAX_PATH_BYTES.saturating_sub(parent.len() + 1));
    let mut kept = stem.len().min(room.saturating_sub(suffix.len()));
    // Some filesystems refuse half a UTF-8 character.
    while kept > 0 && stem.get(kept).is_some_and(|byte| byte & 0xC0 == 0x80) {
        kept -= 1;
    }
    join(parent, &[&stem[..kept], &suffix].concat())
}

/// Whether `path` is the ignore file or a conflict copy of it.
pub fn is_rule_file(path: &[u8]) -> bool {
    path.strip_prefix(IGNORE_FILE).is_some_and(|rest| {
        rest.is_empty()
            || (rest.starts_with(CONFLICT_MARK) && !rest.contains(&b'/') && is_conflict_name(rest))
    })
}

pub fn is_conflict_name(path: &[u8]) -> bool {
    split(path).1.windows(CONFLICT_MARK.len() + CONFLICT_DIGITS).any(|window| {
        window
            .strip_prefix(CONFLICT_MARK)
            .is_some_and(|mark| mark.iter().all(u8::is_ascii_hexdigit))
    })
}
