//! Serves the playground page at `/`, from files that are compiled into the binary. The page holds
//! nothing secret, so it needs no API key.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::{MethodRouter, get};

/// The page's Content-Security-Policy: it may contact only this server, and the browser refuses to
/// turn any string, such as a model's output, into markup or code.
const SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
                               img-src 'self'; connect-src 'self'; base-uri 'none'; \
                               form-action 'none'; frame-ancestors 'none'; \
                               require-trusted-types-for 'script'";

/// Expands to an array with each file's URL path, content type and text.
macro_rules! files {
    ($($content_type:literal: $($name:literal)*;)*) => {
        [$($((
            concat!("/playground/", $name),
            $content_type,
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
    let page = static_file("text/html; charset=utf-8", include_str!("../../playground/index.html"));
    let mut router = Router::new().route("/", page);
    for (path, content_type, text) in files {
        router = router.route(path, static_file(content_type, text));
    }
    router
}

fn static_file<S: Clone + Send + Sync + 'static>(
    content_type: &'static str,
    text: &'static str,
) -> MethodRouter<S> {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, SECURITY_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // After an upgrade, a browser must not mix cached scripts with new ones.
        (CACHE_CONTROL, "no-cache"),
    ];
    get((headers, text))
}
