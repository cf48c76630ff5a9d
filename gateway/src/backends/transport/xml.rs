//! Just enough of XML to tell whether a document is whole, and what its elements say.

/// An XML element. Its names have no namespace prefixes.
pub(super) struct Element<'a> {
    /// The names from the root down to this element's own.
    pub(super) path: &'a [&'a str],
    /// The text just before its end tag, still escaped.
    pub(super) text: &'a str,
}

/// Calls `visit` at the end of each element. Fails unless `document` is one closed element with no
/// text around it.
pub(super) fn walk(
    document: &str,
    mut visit: impl FnMut(Element) -> Result<(), String>,
) -> Result<(), String> {
    const CUT: &str = "it breaks off";
    let mut rest = document.trim_start_matches('\u{feff}');
    let mut path = Vec::new();
    let mut is_closed = false;
    let mut cdata = None;
    loop {
        let (text, markup) = rest.split_at(rest.find('<').unwrap_or(rest.len()));
        let text = text.trim();
        if path.is_empty() && !text.is_empty() {
            return Err(if is_closed {
                "an error message follows it"
            } else {
                "it is not XML"
            }
            .into());
        }
        if markup.is_empty() {
            return if is_closed { Ok(()) } else { Err(CUT.into()) };
        }
        if let Some(section) = markup
            .strip_prefix("<![CDATA[")
            .filter(|_| !path.is_empty())
        {
            let (content, after) = section.split_once("]]>").ok_or(CUT)?;
            cdata = Some(content.trim());
            rest = after;
            continue;
        }
        let skipped = [("<!--", "-->"), ("<?", "?>")]
            .into_iter()
            .find(|(start, _)| markup.starts_with(start));
        if let Some((_, end)) = skipped {
            rest = markup.split_once(end).ok_or(CUT)?.1;
            continue;
        }
        if is_closed {
            return Err("another document follows it".into());
        }

        let end = end_of_tag(markup).ok_or(CUT)?;
        let tag = &markup[1..end];
        rest = &markup[end + 1..];
        let text = cdata.take().unwrap_or(text);
        if tag.starts_with('!') {
            continue;
        }
        let is_end = tag.starts_with('/');
        let name = tag
            .trim_matches('/')
            .split_whitespace()
            .next()
            .unwrap_or_default();
        let name = name.rsplit(':').next().unwrap_or_default();
        if !is_end {
            path.push(name);
        } else if path.last() != Some(&name) {
            return Err("its tags do not match".into());
        }
        if is_end || tag.ends_with('/') {
            visit(Element {
                path: &path,
                text: if is_end { text } else { "" },
            })?;
            path.pop();
            is_closed = path.is_empty();
        }
    }
}

/// The position of the `>` that ends a tag, skipping any inside a quoted attribute value.
fn end_of_tag(markup: &str) -> Option<usize> {
    let mut quote = None;
    markup.bytes().position(|byte| {
        match quote {
            None if byte == b'"' || byte == b'\'' => quote = Some(byte),
            Some(open) if byte == open => quote = None,
            _ => {}
        }
        quote.is_none() && byte == b'>'
    })
}
