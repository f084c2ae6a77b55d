//! A multipart form's parts, one by one, with guards for two faults of the parser.

use axum::body::{Body, Bytes};
use axum::extract::multipart::Field;
use axum::extract::{FromRequest, Multipart, Request};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

/// Far more than a part's head and what the parser reads ahead of it.
const MOST_BYTES_BETWEEN_PARTS: u64 = 16 << 20;

pub struct Form {
    parser: Multipart,
    arrived: watch::Receiver<u64>,
}

impl Form {
    pub async fn open(request: Request) -> Result<Self, String> {
        let (counter, arrived) = watch::channel(0);
        let count = move |chunk: &Bytes| counter.send_modify(|bytes| *bytes += chunk.len() as u64);
        // multer 3.1 calls a form cut off if its first boundary and its end come in one read
        // (https://github.com/rwf2/multer/pull/70). A pause before the end keeps them apart.
        let pause = stream::once(tokio::task::yield_now()).filter_map(async |()| None);
        let request = request.map(|body| Body::from_stream(body.into_data_stream().inspect_ok(count).chain(pause)));
        let parser = Multipart::from_request(request, &()).await.map_err(|refusal| refusal.body_text())?;
        Ok(Self { parser, arrived })
    }

    /// The parser keeps all that it reads in search of a part, which with a wrong boundary is the whole upload.
    pub async fn next_part(&mut self) -> Result<Option<Field<'_>>, String> {
        let most = *self.arrived.borrow() + MOST_BYTES_BETWEEN_PARTS;
        tokio::select! {
            biased;
            part = self.parser.next_field() => part.map_err(|error| error.body_text()),
            true = async { self.arrived.wait_for(|&bytes| bytes > most).await.is_ok() } => {
                Err("no part begins in it; check the `boundary` in its Content-Type".into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::convert::Infallible;

    const FORM: &str = "--b\r\nContent-Disposition: form-data; name=\"one\"\r\n\r\n1\r\n--\r\n\
                        --b\r\nContent-Disposition: form-data; name=\"two\"\r\n\r\n2\r\n--b--\r\n";

    /// Each chunk comes after that many reads have found nothing.
    async fn parts(chunks: [(usize, &'static str); 2]) -> Result<Vec<String>, String> {
        let body = stream::iter(chunks).then(async |(empty_reads, chunk)| {
            for _ in 0..empty_reads {
                tokio::task::yield_now().await;
            }
            Ok::<_, Infallible>(chunk)
        });
        let request = Request::builder().header("content-type", "multipart/form-data; boundary=b");
        let mut form = Form::open(request.body(Body::from_stream(body)).unwrap()).await?;
        let mut texts = Vec::new();
        while let Some(part) = form.next_part().await? {
            texts.push(part.text().await.map_err(|error| error.body_text())?);
        }
        Ok(texts)
    }

    #[tokio::test]
    async fn a_form_is_read_whenever_its_bytes_arrive_unless_some_never_do() {
        for (start, rest) in (0..FORM.len()).map(|cut| FORM.split_at(cut)) {
            for (first, second) in (0..16).map(|waits| (waits / 4, waits % 4)) {
                let whole = parts([(first, start), (second, rest)]).await;
                assert_eq!(whole, Ok(vec!["1\r\n--".into(), "2".into()]), "{first} {start:?} {second}");
                let cut_off = parts([(first, start), (second, "")]).await;
                assert_eq!(cut_off.is_ok(), rest.trim().is_empty(), "{first} {start:?} {second}");
            }
        }
    }
}
