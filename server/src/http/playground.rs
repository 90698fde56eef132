//! The page at `/`, compiled in from `playground/`. It holds nothing secret, so it needs no key.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::{MethodRouter, get};

/// The page may reach only this server, and no string may become markup or code.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($kind:literal: $($name:literal)*;)*) => {
        [$($((
            concat!("/playground/", $name),
            $kind,
            include_str!(concat!("../../playground/", $name)),
        ),)*)*]
    };
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = files! {
        "image/svg+xml": "icon.svg";
        "text/css; charset=utf-8": "style.css";
        "text/javascript; charset=utf-8": "api.js" "board.js" "canvas.js" "curl.js" "depth.js"
            "diffusion.js" "dom.js" "editor.js" "examples.js" "fields.js" "figures.js" "format.js"
            "main.js" "models.js" "player.js" "prompt.js" "solver.js" "text.js" "thoughts.js"
            "workbench.js";
    };
    let page = serve("text/html; charset=utf-8", include_str!("../../playground/index.html"));
    let router = Router::new().route("/", page);
    files
        .into_iter()
        .fold(router, |router, (path, kind, text)| router.route(path, serve(kind, text)))
}

fn serve<S: Clone + Send + Sync + 'static>(
    kind: &'static str,
    text: &'static str,
) -> MethodRouter<S> {
    let headers = [
        (CONTENT_TYPE, kind),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // After an upgrade, old modules must not meet new ones.
        (CACHE_CONTROL, "no-cache"),
    ];
    get((headers, text))
}
