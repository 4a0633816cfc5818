//! The HTTP API: its routes, and the connections that carry them.

mod backup;
mod bulk;
mod changes;
mod closing_line;
mod cluster;
mod configuration;
mod conflicts;
mod connections;
mod console;
mod disclosure;
mod door;
mod drain;
mod dump;
mod encoding;
mod entry;
mod events;
mod extract;
mod functions;
mod guard;
mod indexes;
mod interest;
mod keys;
mod letters;
mod line;
mod locks;
mod operations;
mod problem;
mod query;
mod queues;
mod regions;
mod senders;
mod sites;
mod stall;
mod stores;
mod subscriptions;
mod transactions;
mod upload;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::Router;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};

pub(crate) use self::connections::serve;
use self::extract::Running;
use self::guard::Access;
use self::problem::Problem;
use crate::config::ApiPort;
use crate::site::Site;

const NDJSON: &str = "application/x-ndjson";
const SSE: &str = "text/event-stream";

/// Empty until recovery is over.
pub(crate) type Ready = Arc<OnceLock<Arc<Site>>>;

struct Route {
    access: Access,
    method: Method,
    path: String,
    handler: MethodRouter<Ready>,
}

fn route<T: 'static>(access: Access, method: Method, path: &str, handler: impl Handler<T, Ready>) -> Route {
    let filter = MethodFilter::try_from(method.clone()).expect("routes use standard methods");
    Route { access, method, path: path.into(), handler: on(filter, handler) }
}

fn routes() -> Vec<Route> {
    use Access::{Admin, AnyToken, Open, Read, Reads, Write};
    const ENTRY: &str = "/v1/regions/{region}/entries/{*key}";
    let mut routes = vec![
        route(Read, Method::GET, ENTRY, entry::get),
        route(Write, Method::PUT, ENTRY, entry::put),
        route(Write, Method::PATCH, ENTRY, entry::patch),
        route(Write, Method::DELETE, ENTRY, entry::delete),
        route(Read, Method::GET, "/v1/regions/{region}/entries", dump::dump),
        route(Write, Method::POST, "/v1/regions/{region}/entries", bulk::write),
        route(Admin, Method::DELETE, "/v1/regions/{region}/entries", regions::clear),
        route(Read, Method::GET, "/v1/regions/{region}", regions::get),
        route(Read, Method::GET, "/v1/regions/{region}/keys", keys::list),
        route(Read, Method::POST, "/v1/regions/{region}/get", keys::get_many),
        route(Read, Method::GET, "/v1/regions/{region}/versions/{*key}", keys::version),
        route(Admin, Method::GET, "/v1/regions/{region}/store", stores::get),
        route(Write, Method::POST, "/v1/regions/{region}/store/flush", stores::flush),
        route(Admin, Method::POST, "/v1/regions/{region}/store/load", stores::load),
        route(Admin, Method::DELETE, "/v1/regions/{region}/store/load", stores::cancel_load),
        route(Admin, Method::POST, "/v1/regions/{region}/store/evict", stores::evict),
        route(Reads, Method::POST, "/v1/transactions", transactions::commit),
        route(Reads, Method::GET, "/v1/locks", locks::list),
        route(Reads, Method::POST, "/v1/locks", locks::take),
        route(Reads, Method::POST, "/v1/locks/{token}/renew", locks::renew),
        route(Reads, Method::DELETE, "/v1/locks/{token}", locks::release),
        route(AnyToken, Method::GET, "/v1/functions", functions::list),
        route(Admin, Method::GET, "/v1/functions/{name}", functions::get),
        route(Admin, Method::PUT, "/v1/functions/{name}", functions::put),
        route(Admin, Method::DELETE, "/v1/functions/{name}", functions::remove),
        route(Reads, Method::POST, "/v1/functions/{name}/run", functions::run),
        route(Read, Method::GET, "/v1/regions/{region}/conflicts", conflicts::list),
        route(Read, Method::GET, "/v1/regions/{region}/events", events::of_region),
        route(Admin, Method::PUT, "/v1/regions/{region}/indexes/{name}", indexes::put),
        route(Admin, Method::DELETE, "/v1/regions/{region}/indexes/{name}", indexes::remove),
        route(AnyToken, Method::GET, "/v1/indexes", indexes::list),
        route(Reads, Method::POST, "/v1/query", query::run),
        route(Admin, Method::GET, "/v1/streams", events::list),
        route(Admin, Method::DELETE, "/v1/streams/{id}", events::close),
        route(Reads, Method::GET, "/v1/subscriptions", subscriptions::list),
        route(Reads, Method::GET, "/v1/subscriptions/{name}", subscriptions::get),
        route(Reads, Method::PUT, "/v1/subscriptions/{name}", subscriptions::put),
        route(Reads, Method::DELETE, "/v1/subscriptions/{name}", subscriptions::remove),
        route(Reads, Method::PUT, "/v1/subscriptions/{name}/queries/{query}", subscriptions::put_query),
        route(Reads, Method::DELETE, "/v1/subscriptions/{name}/queries/{query}", subscriptions::remove_query),
        route(Reads, Method::GET, "/v1/subscriptions/{name}/events", events::of_subscription),
        route(Reads, Method::POST, "/v1/subscriptions/{name}/ack", subscriptions::acknowledge),
        route(Reads, Method::POST, "/v1/subscriptions/{name}/skip", subscriptions::skip),
        route(AnyToken, Method::GET, "/v1/regions", regions::list),
        route(Admin, Method::PUT, "/v1/regions/{region}", regions::create),
        route(Admin, Method::DELETE, "/v1/regions/{region}", regions::destroy),
        route(Admin, Method::POST, "/v1/senders/{name}/verify", senders::verify),
        route(Admin, Method::POST, "/v1/senders/{name}/sync", senders::sync),
        route(AnyToken, Method::GET, "/v1/sites", sites::list),
        route(Admin, Method::POST, "/v1/sites/{site}/retire", sites::retire),
        route(Admin, Method::POST, "/v1/sites/{site}/reinstate", sites::reinstate),
        route(Admin, Method::POST, "/v1/site/connect", sites::connect),
        route(AnyToken, Method::GET, "/v1/cluster/map", cluster::map),
        route(AnyToken, Method::GET, "/v1/cluster/members", cluster::members),
        route(Admin, Method::POST, "/v1/cluster/members/{member}/drain", cluster::drain),
        route(Admin, Method::POST, "/v1/cluster/members/{member}/activate", cluster::activate),
        route(Admin, Method::DELETE, "/v1/cluster/members/{member}", cluster::remove),
        route(Admin, Method::POST, "/v1/cluster/rebalance", cluster::rebalance),
        route(Admin, Method::POST, "/v1/cluster/move", cluster::move_copy),
        route(Admin, Method::GET, "/v1/backup", backup::take),
        route(Admin, Method::POST, "/v1/configuration", configuration::apply),
        route(AnyToken, Method::GET, "/v1/status", operations::status),
        route(AnyToken, Method::GET, "/v1/status/events", operations::changes),
        route(Open, Method::GET, "/", console::page),
        route(Open, Method::GET, "/console/{*file}", console::file),
        route(Open, Method::GET, "/healthz", operations::alive),
        route(Open, Method::GET, "/readyz", operations::ready),
        route(AnyToken, Method::GET, "/metrics", operations::metrics),
        route(AnyToken, Method::GET, "/openapi.json", operations::openapi),
    ];
    for queue in ["/v1/senders/{name}", "/v1/listeners/{name}", "/v1/sources/{name}"] {
        routes.extend([
            route(Admin, Method::GET, queue, queues::get),
            route(Admin, Method::PUT, queue, queues::put),
            route(Admin, Method::PATCH, queue, queues::patch),
            route(Admin, Method::DELETE, queue, queues::remove),
            route(Admin, Method::POST, &format!("{queue}/pause"), queues::pause),
            route(Admin, Method::POST, &format!("{queue}/resume"), queues::resume),
            route(Admin, Method::POST, &format!("{queue}/drain"), drain::drain),
            route(Admin, Method::GET, &format!("{queue}/dead-letters"), letters::list),
            route(Admin, Method::DELETE, &format!("{queue}/dead-letters"), letters::discard),
            route(Admin, Method::POST, &format!("{queue}/dead-letters/replay"), letters::replay),
        ]);
    }
    routes
}

fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    headers
        .get(header::ACCEPT)
        .is_some_and(|accept| String::from_utf8_lossy(accept.as_bytes()).to_ascii_lowercase().contains(media_type))
}

/// Guards a route, and measures it.
async fn attend(State(route): State<Arc<(Ready, Access, Method, String)>>, request: Request, next: Next) -> Response {
    let (began, (ready, access, method, pattern)) = (Instant::now(), &*route);
    let response = match Running::of(ready) {
        _ if *access == Access::Open => next.run(request).await,
        Ok(Running(site)) => guard::pass(&site, *access, request, next).await.into_response(),
        Err(problem) => problem.into_response(),
    };
    ready.get().into_iter().for_each(|site| site.requests.count(method, pattern, response.status(), began.elapsed()));
    response
}

fn router(ready: Ready, port: ApiPort) -> Router {
    let router = routes().into_iter().fold(Router::new(), |router, Route { access, method, path, handler }| {
        let route = Arc::new((ready.clone(), access, method, path.replace('*', "")));
        router.route(&path, handler.route_layer(from_fn_with_state(route, attend)))
    });
    router
        .fallback(async |uri: Uri| {
            Problem::new(StatusCode::NOT_FOUND, format!("there is no route {:?}; /openapi.json lists them", uri.path()))
        })
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}"))
        })
        .layer(from_fn(encoding::decompress))
        .layer(from_fn(closing_line::append))
        .layer(from_fn_with_state(Arc::new(port), door::check_origin))
        .with_state(ready)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn the_openapi_document_lists_exactly_the_routes_served_and_what_each_asks_for() {
        let document: Value = serde_json::from_str(operations::OPENAPI).unwrap();
        let documented = document["paths"].as_object().unwrap().iter().flat_map(|(path, item)| {
            let methods = item.as_object().unwrap().keys().filter(|key| *key != "parameters");
            methods
                .map(move |method| (format!("{} {path}", method.to_uppercase()), item[method]["x-access"].to_string()))
        });
        let served = routes().into_iter().map(|route| {
            (format!("{} {}", route.method, route.path.replace('*', "")), format!("\"{:?}\"", route.access))
        });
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
