//! The HTTP API: its routes, and the connections that carry them.

mod bulk;
mod cluster;
mod conflicts;
mod connections;
mod console;
mod dump;
mod entry;
mod events;
mod extract;
mod indexes;
mod interest;
mod letters;
mod line;
mod operations;
mod problem;
mod query;
mod queues;
mod regions;
mod senders;
mod sites;
mod subscriptions;
mod upload;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::Router;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, on};

pub(crate) use self::connections::serve;
use self::problem::Problem;
use crate::site::Site;

const NDJSON: &str = "application/x-ndjson";
const SSE: &str = "text/event-stream";

/// Empty until recovery is over.
pub(crate) type Ready = Arc<OnceLock<Arc<Site>>>;

struct Route {
    method: Method,
    path: String,
    handler: MethodRouter<Ready>,
}

fn route<T: 'static>(method: Method, path: &str, handler: impl Handler<T, Ready>) -> Route {
    let filter = MethodFilter::try_from(method.clone()).expect("routes use standard methods");
    Route { method, path: path.into(), handler: on(filter, handler) }
}

fn routes() -> Vec<Route> {
    const ENTRY: &str = "/v1/regions/{region}/entries/{*key}";
    let mut routes = vec![
        route(Method::GET, ENTRY, entry::get),
        route(Method::PUT, ENTRY, entry::put),
        route(Method::PATCH, ENTRY, entry::patch),
        route(Method::DELETE, ENTRY, entry::delete),
        route(Method::GET, "/v1/regions/{region}/entries", dump::dump),
        route(Method::POST, "/v1/regions/{region}/entries", bulk::write),
        route(Method::DELETE, "/v1/regions/{region}/entries", regions::clear),
        route(Method::GET, "/v1/regions/{region}/conflicts", conflicts::list),
        route(Method::GET, "/v1/regions/{region}/events", events::of_region),
        route(Method::PUT, "/v1/regions/{region}/indexes/{name}", indexes::put),
        route(Method::DELETE, "/v1/regions/{region}/indexes/{name}", indexes::remove),
        route(Method::GET, "/v1/indexes", indexes::list),
        route(Method::POST, "/v1/query", query::run),
        route(Method::GET, "/v1/streams", events::list),
        route(Method::DELETE, "/v1/streams/{id}", events::close),
        route(Method::GET, "/v1/subscriptions", subscriptions::list),
        route(Method::GET, "/v1/subscriptions/{name}", subscriptions::get),
        route(Method::PUT, "/v1/subscriptions/{name}", subscriptions::put),
        route(Method::DELETE, "/v1/subscriptions/{name}", subscriptions::remove),
        route(Method::PUT, "/v1/subscriptions/{name}/queries/{query}", subscriptions::put_query),
        route(Method::DELETE, "/v1/subscriptions/{name}/queries/{query}", subscriptions::remove_query),
        route(Method::GET, "/v1/subscriptions/{name}/events", events::of_subscription),
        route(Method::POST, "/v1/subscriptions/{name}/ack", subscriptions::acknowledge),
        route(Method::POST, "/v1/subscriptions/{name}/skip", subscriptions::skip),
        route(Method::GET, "/v1/regions", regions::list),
        route(Method::PUT, "/v1/regions/{region}", regions::create),
        route(Method::DELETE, "/v1/regions/{region}", regions::destroy),
        route(Method::POST, "/v1/senders/{name}/verify", senders::verify),
        route(Method::POST, "/v1/senders/{name}/sync", senders::sync),
        route(Method::GET, "/v1/sites", sites::list),
        route(Method::POST, "/v1/sites/{site}/retire", sites::retire),
        route(Method::POST, "/v1/sites/{site}/reinstate", sites::reinstate),
        route(Method::GET, "/v1/cluster/map", cluster::map),
        route(Method::GET, "/v1/cluster/members", cluster::members),
        route(Method::POST, "/v1/cluster/members/{member}/drain", cluster::drain),
        route(Method::POST, "/v1/cluster/members/{member}/activate", cluster::activate),
        route(Method::DELETE, "/v1/cluster/members/{member}", cluster::remove),
        route(Method::POST, "/v1/cluster/rebalance", cluster::rebalance),
        route(Method::POST, "/v1/cluster/move", cluster::move_copy),
        route(Method::GET, "/v1/status", operations::status),
        route(Method::GET, "/v1/status/events", operations::changes),
        route(Method::GET, "/", console::page),
        route(Method::GET, "/console/{*file}", console::file),
        route(Method::GET, "/healthz", operations::alive),
        route(Method::GET, "/readyz", operations::ready),
        route(Method::GET, "/metrics", operations::metrics),
        route(Method::GET, "/openapi.json", operations::openapi),
    ];
    for queue in ["/v1/senders/{name}", "/v1/listeners/{name}", "/v1/sources/{name}"] {
        routes.extend([
            route(Method::GET, queue, queues::get),
            route(Method::PUT, queue, queues::put),
            route(Method::PATCH, queue, queues::patch),
            route(Method::DELETE, queue, queues::remove),
            route(Method::POST, &format!("{queue}/pause"), queues::pause),
            route(Method::POST, &format!("{queue}/resume"), queues::resume),
            route(Method::POST, &format!("{queue}/drain"), queues::drain),
            route(Method::GET, &format!("{queue}/dead-letters"), letters::list),
            route(Method::DELETE, &format!("{queue}/dead-letters"), letters::discard),
            route(Method::POST, &format!("{queue}/dead-letters/replay"), letters::replay),
        ]);
    }
    routes
}

fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    headers
        .get(header::ACCEPT)
        .is_some_and(|accept| String::from_utf8_lossy(accept.as_bytes()).to_ascii_lowercase().contains(media_type))
}

async fn measure(State(route): State<Arc<(Ready, Method, String)>>, request: Request, next: Next) -> Response {
    let (began, (ready, method, pattern)) = (Instant::now(), &*route);
    let response = next.run(request).await;
    ready.get().into_iter().for_each(|site| site.requests.count(method, pattern, response.status(), began.elapsed()));
    response
}

fn router(ready: Ready) -> Router {
    let router = routes().into_iter().fold(Router::new(), |router, Route { method, path, handler }| {
        router.route(
            &path,
            handler.route_layer(from_fn_with_state(Arc::new((ready.clone(), method, path.replace('*', ""))), measure)),
        )
    });
    router
        .fallback(async |uri: Uri| {
            Problem::new(StatusCode::NOT_FOUND, format!("there is no route {:?}; /openapi.json lists them", uri.path()))
        })
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}"))
        })
        .with_state(ready)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn the_openapi_document_lists_exactly_the_routes_served() {
        let document: Value = serde_json::from_str(operations::OPENAPI).unwrap();
        let documented = document["paths"].as_object().unwrap().iter().flat_map(|(path, item)| {
            let methods = item.as_object().unwrap().keys().filter(|key| *key != "parameters");
            methods.map(move |method| format!("{} {path}", method.to_uppercase()))
        });
        let served = routes().into_iter().map(|route| format!("{} {}", route.method, route.path.replace('*', "")));
        assert_eq!(documented.collect::<BTreeSet<_>>(), served.collect());
    }

    #[test]
    fn every_reference_in_the_openapi_document_resolves() {
        let document: Value = serde_json::from_str(operations::OPENAPI).unwrap();
        let references: Vec<_> =
            operations::OPENAPI.split("\"#").skip(1).filter_map(|rest| rest.split('"').next()).collect();
        assert!(references.len() > 20);
        assert_eq!(references.iter().find(|pointer| document.pointer(pointer).is_none()), None);
    }
}
