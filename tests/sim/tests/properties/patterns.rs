// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ignore patterns mean what they do in `.gitignore`.

use ficus_sim::model::ids::Dot;
use ficus_sim::model::pattern::{is_pattern, Pattern, Patterns};
use ficus_sim::sys;

/// A path that ends with a slash is a directory.
fn covers(pattern: &str, path: &str) -> bool {
    let mut patterns = Patterns::default();
    let text = sys::Vec(pattern.into());
    patterns.set(Pattern { text, active: true, stamp: Dot::ZERO }).unwrap();
    patterns.matching(path.as_bytes(), path.ends_with('/')).is_some()
}

#[test]
fn a_pattern_covers_what_it_matches_and_all_below_that() {
    for (pattern, covered, spared) in [
        ("*.o", &["/a.o", "/src/.o", "/x.o/y.c"][..], &["/a.or", "/ao"][..]),
        ("target/", &["/target/", "/a/target/debug/x"], &["/target", "/targets/"]),
        ("/cache", &["/cache", "/cache/x"], &["/a/cache"]),
        ("doc/*.html", &["/doc/a.html"], &["/doc/api/a.html", "/x/doc/a.html"]),
        ("doc/**/tmp", &["/doc/tmp", "/doc/a/b/tmp/x"], &["/tmp", "/doc/a/tmpx"]),
        ("[a-c]?.[!o]", &["/b1.c"], &["/d1.c", "/b1.o", "/b.c"]),
        ("\\*", &["/*"], &["/a"]),
    ] {
        covered.iter().for_each(|path| assert!(covers(pattern, path), "{pattern} {path}"));
        spared.iter().for_each(|path| assert!(!covers(pattern, path), "{pattern} {path}"));
    }
}

#[test]
fn many_stars_cost_no_more_than_the_product_of_the_lengths() {
    assert!(!covers(&format!("{}b", "*a".repeat(120)), &"a".repeat(255)));
    assert!(!covers(&format!("{}b", "**/a/".repeat(50)), &"/a".repeat(1000)));
}

#[test]
fn what_is_no_pattern_is_refused() {
    for text in ["", "/", "!keep", "../up", "a/./b", "nul\0", &"x".repeat(256)] {
        assert!(!is_pattern(text.as_bytes()), "{text}");
    }
}
