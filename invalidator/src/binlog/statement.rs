//! Reads SQL far enough to tell comments from string literals, and to see which tables a statement names.

use super::Invalidation;
use cistern_rules::Rule;

/// The parts of `sql_mode` that decide where a quoted text ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quoting {
    /// A backslash in a string escapes the next character.
    pub backslashes: bool,
    /// Double quotes hold a name, in which nothing is escaped.
    pub ansi: bool,
}

impl Default for Quoting {
    fn default() -> Self {
        Self { backslashes: true, ansi: false }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token<'a> {
    Word(&'a [u8]),
    Dot,
    Comment(&'a [u8]),
}

/// Calls `visit` with each token. Returns false if a quote or a comment never ends.
fn scan<'a>(mut sql: &'a [u8], quoting: Quoting, mut visit: impl FnMut(Token<'a>)) -> bool {
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..);
    loop {
        let length = match sql {
            [] => return true,
            // The server runs what is inside these.
            [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..] => {
                let head = if sql[2] == b'M' { 4 } else { 3 };
                head + sql[head..].iter().take_while(|byte| byte.is_ascii_digit()).count()
            }
            [b'/', b'*', rest @ ..] => {
                let Some(end) = rest.windows(2).position(|pair| pair == b"*/") else { return false };
                visit(Token::Comment(&rest[..end]));
                end + 4
            }
            [b'#', ..] | [b'-', b'-', ..=b' ', ..] => sql.iter().take_while(|byte| **byte != b'\n').count(),
            // A doubled quote reads as two texts side by side, which ends in the same place.
            [quote @ (b'\'' | b'"' | b'`'), rest @ ..] => {
                let is_name = *quote == b'`' || (*quote == b'"' && quoting.ansi);
                let mut end = 0;
                while rest.get(end) != Some(quote) {
                    let Some(byte) = rest.get(end) else { return false };
                    end += 1 + usize::from(*byte == b'\\' && quoting.backslashes && !is_name);
                }
                if is_name {
                    visit(Token::Word(&rest[..end]));
                }
                end + 2
            }
            [b'.', ..] => {
                visit(Token::Dot);
                1
            }
            [first, ..] if in_word(first) => {
                let length = sql.iter().take_while(|byte| in_word(byte)).count();
                visit(Token::Word(&sql[..length]));
                length
            }
            _ => 1,
        };
        sql = &sql[length..];
    }
}

/// What a statement's comments ask for, or why a comment cannot be obeyed.
///
/// Row events do not record the session's `sql_mode`. The statement did run, so if it does not end cleanly under the
/// `likely` quoting, it had another.
pub fn directives(sql: &[u8], likely: Quoting) -> Vec<Result<Invalidation, String>> {
    let flipped = Quoting { backslashes: !likely.backslashes, ..likely };
    for quoting in [likely, flipped, Quoting { ansi: !likely.ansi, ..likely }] {
        let mut found = Vec::new();
        let whole = scan(sql, quoting, |token| {
            if let Token::Comment(text) = token {
                obey(text, &mut found);
            }
        });
        if whole {
            return found;
        }
    }
    let has_directive = sql.windows(8).any(|window| window == b"cistern:");
    Vec::from_iter(has_directive.then(|| Err("a statement with a cistern: comment has an unclosed quote".to_owned())))
}

fn obey(comment: &[u8], found: &mut Vec<Result<Invalidation, String>>) {
    let Some(directive) = comment.trim_ascii().strip_prefix(b"cistern:") else { return };
    let words: Vec<_> = directive.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
    let bad = || format!("the comment {:.100?} is not understood", String::from_utf8_lossy(comment.trim_ascii()));
    let unhex = |word: &[u8]| {
        let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok().filter(|_| pair.len() == 2)?, 16).ok();
        word.chunks(2).map(byte).collect::<Option<Vec<u8>>>()
    };
    match words[..] {
        [b"invalidate", ref keys @ ..] => found.extend(keys.iter().map(|key| Ok(Invalidation::of(key.to_vec())))),
        [b"invalidate-hex", ref keys @ ..] => {
            found.extend(keys.iter().map(|key| unhex(key).map(Invalidation::of).ok_or_else(bad)));
        }
        [b"unmark", key, token] => {
            let token = str::from_utf8(token).ok().and_then(|token| token.parse().ok());
            found.push(token.map(|token| Invalidation { key: key.to_vec(), token: Some(token) }).ok_or_else(bad));
        }
        _ => found.push(Err(bad())),
    }
}

/// A rule whose table this statement changes with no row events to say which rows.
pub fn bypassed<'r>(sql: &[u8], schema: &[u8], quoting: Quoting, rules: &'r [Rule]) -> Option<&'r Rule> {
    let mut tokens = Vec::new();
    if !rules.is_empty() {
        scan(sql, quoting, |token| tokens.extend(Some(token).filter(|token| !matches!(token, Token::Comment(_)))));
    }
    let is = |at: usize, words: &[&str]| matches!(tokens.get(at), Some(Token::Word(word)) if words.iter().any(|one| word.eq_ignore_ascii_case(one.as_bytes())));
    let anywhere = |first: &[&str], second: &[&str]| (0..tokens.len()).any(|at| is(at, first) && is(at + 1, second));
    if is(0, &["DROP"]) && is(1, &["DATABASE", "SCHEMA"]) {
        return rules.iter().find(|rule| is(tokens.len() - 1, &[&rule.database]));
    }
    let changes_rows = is(0, &["INSERT", "UPDATE", "DELETE", "REPLACE", "LOAD", "TRUNCATE", "RENAME"])
        || (is(0, &["DROP"]) && is(1, &["TABLE"]))
        || (is(0, &["CREATE"]) && is(2, &["REPLACE"]) && is(3, &["TABLE"]))
        || (is(0, &["ALTER"]) && anywhere(&["DROP", "TRUNCATE", "EXCHANGE", "IMPORT"], &["PARTITION", "TABLESPACE"]));
    let names = |rule: &&Rule| {
        (0..tokens.len()).any(|at| match tokens[..=at] {
            [.., Token::Word(database), Token::Dot, Token::Word(table)] => rule.covers(database, table),
            [.., Token::Word(table)] => rule.covers(schema, table),
            _ => false,
        })
    };
    rules.iter().filter(|_| changes_rows).find(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(sql: &str) -> String {
        let show = |found: Result<Invalidation, String>| match found {
            Ok(Invalidation { key, token: None }) => String::from_utf8(key).unwrap(),
            Ok(Invalidation { key, token: Some(token) }) => format!("{}={token}", key.escape_ascii()),
            Err(_) => "error".to_owned(),
        };
        directives(sql.as_bytes(), Quoting::default()).into_iter().map(show).collect::<Vec<_>>().join(",")
    }

    #[test]
    fn only_a_real_comment_names_keys() {
        for (sql, expected) in [
            ("UPDATE t SET a=1 /* cistern:invalidate user:1 feed:7 */", "user:1,feed:7"),
            ("/*cistern:invalidate a*/ DELETE FROM t /*\ncistern:invalidate\tb\n*/", "a,b"),
            ("UPDATE t SET a='/* cistern:invalidate no */'", ""),
            ("UPDATE t SET a=\"/* cistern:invalidate no */\", `/* cistern:invalidate no */`=1", ""),
            (r"UPDATE t SET a='it''s \' /* cistern:invalidate no */' /* cistern:invalidate yes */", "yes"),
            (r"UPDATE t SET a='\\' /* cistern:invalidate yes */, b=''", "yes"),
            (r"UPDATE t SET a='\', b='/* cistern:invalidate no */' /* cistern:invalidate yes */", "yes"),
            ("UPDATE t -- it's /* cistern:invalidate no */\n SET a=1--1 /* cistern:invalidate yes */ # '", "yes"),
            ("UPDATE t /*!50000 SET a='*/ /* cistern:invalidate no */' */ /* cistern:invalidate yes */", "yes"),
            ("DO 1 /* it's not cistern:invalidate no */", ""),
            ("DO 1 /* cistern:invalidate-hex 612a2f62 */ /* cistern:unmark marker:a 77 */", "a*/b,marker:a=77"),
            (
                "DO 1 /* cistern:invalidat a */ /* cistern:invalidate-hex 6 */ /* cistern:unmark a */",
                "error,error,error",
            ),
            ("DO 1 /* cistern:invalidate a", "error"),
        ] {
            assert_eq!(keys(sql), expected, "{sql}");
        }
    }

    #[test]
    fn a_statement_that_changes_a_ruled_table_without_row_events_is_noticed() {
        let rules = ["shop.users=user:{id}".parse().unwrap()];
        for (schema, sql, expected) in [
            ("shop", "TRUNCATE users", true),
            ("", "/* x */ update `shop`.`users` set a=1", true),
            ("shop", "DROP TABLE `users` /* generated by server */", true),
            ("", "DROP DATABASE IF EXISTS shop", true),
            ("shop", "ALTER TABLE users DROP PARTITION p0", true),
            ("shop", "ALTER TABLE users DROP COLUMN a", false),
            ("shop", "UPDATE other.users SET a='users'", false),
            ("other", "TRUNCATE users", false),
        ] {
            assert_eq!(
                bypassed(sql.as_bytes(), schema.as_bytes(), Quoting::default(), &rules).is_some(),
                expected,
                "{sql}"
            );
        }
    }
}
