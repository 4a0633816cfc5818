//! The console's files, as the binary serves them. The dashboards and alert rules beside them are not embedded.

/// The page, at the root.
pub const CONSOLE: &str = include_str!("../console/index.html");

/// Nothing is loaded from elsewhere, no text can become a script, and no other page can frame it.
pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files!(
    "api.js",
    "charts.js",
    "cluster.js",
    "conflicts.js",
    "console.css",
    "dom.js",
    "icon.svg",
    "letters.js",
    "main.js",
    "map.js",
    "overview.js",
    "regions.js",
    "vendor/uPlot.LICENSE",
    "vendor/uPlot.iife.min.js",
    "vendor/uPlot.min.css"
);

/// The media type and the text of a file that the page loads from `console/`.
pub fn console_file(path: &str) -> Option<(&'static str, &'static str)> {
    let media_type = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    FILES.iter().find(|(name, _)| *name == path).map(|(_, text)| (media_type, *text))
}
