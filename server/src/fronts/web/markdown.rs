//! Markdown as HTML that is safe on a sign-in page.

use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag, TagEnd, html};

/// HTML in the source is shown as text, images as their description, and only web and mail links
/// lead anywhere. Headings move down two levels, below the page's own.
pub fn to_html(markdown: &str) -> String {
    let lower = |level: HeadingLevel| HeadingLevel::try_from(level as usize + 2).unwrap_or(HeadingLevel::H6);
    let events = Parser::new_ext(markdown, Options::ENABLE_TABLES).filter_map(|mut event| {
        match &mut event {
            Event::Html(text) | Event::InlineHtml(text) => return Some(Event::Text(text.clone())),
            Event::Start(Tag::Image { .. }) | Event::End(TagEnd::Image) => return None,
            Event::Start(Tag::Heading { level, .. }) | Event::End(TagEnd::Heading(level)) => {
                *level = lower(*level)
            }
            Event::Start(Tag::Link { dest_url, link_type, .. }) => {
                let is_safe =
                    ["https://", "http://", "mailto:"].iter().any(|scheme| dest_url.starts_with(scheme));
                if !is_safe && *link_type != pulldown_cmark::LinkType::Email {
                    *dest_url = "#".into();
                }
            }
            _ => {}
        }
        Some(event)
    });
    let mut page = String::new();
    html::push_html(&mut page, events);
    page
}
