//! Asks before a step that cannot be undone.

use std::io::IsTerminal;

/// With no terminal to ask on, the answer is no.
pub fn confirm(question: &str) -> bool {
    let mut answer = String::new();
    std::io::stdin().is_terminal() && {
        say!("{question} [y/N]");
        std::io::stdin().read_line(&mut answer).is_ok()
            && answer.trim().to_ascii_lowercase().starts_with('y')
    }
}
