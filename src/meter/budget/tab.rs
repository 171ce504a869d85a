//! Keeps a reservation for the next turn of a WebSocket, which is charged turn by turn.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Amount, Reservation};

/// How long a socket may stay open between one turn's reservation and the next.
const LONGEST_GAP: Duration = Duration::from_secs(1);

pub struct Tab {
    charges: mpsc::UnboundedSender<Amount>,
    is_refused: Arc<AtomicBool>,
}

impl Tab {
    /// Spawns a task that settles a reservation for each charge, and then makes the next with
    /// `reserve`. That function returns `Ok(None)` if the grant no longer has a budget.
    pub fn open<Reserving, E: Send>(
        first: Reservation,
        reserve: impl Fn() -> Reserving + Send + 'static,
    ) -> Self
    where
        Reserving: Future<Output = Result<Option<Reservation>, E>> + Send,
    {
        let (charges, mut queue) = mpsc::unbounded_channel();
        let tab = Self { charges, is_refused: <_>::default() };
        let is_refused = tab.is_refused.clone();
        tokio::spawn(async move {
            let mut reservation = Some(first);
            while let Some(amount) = queue.recv().await {
                // A turn can end after a refusal, before the socket is closed.
                if reservation.is_none() {
                    reservation = reserve().await.ok().flatten();
                }
                reservation.take().into_iter().for_each(|reservation| reservation.charge(amount));
                if !queue.is_closed() {
                    match timeout(LONGEST_GAP, reserve()).await {
                        Ok(Ok(next)) => reservation = next,
                        _ => is_refused.store(true, Relaxed),
                    }
                }
            }
        });
        tab
    }

    pub fn charge(&self, amount: Amount) {
        let _ = self.charges.send(amount);
    }

    /// Whether the budget has no room for another turn, so that the socket must be closed.
    pub fn is_refused(&self) -> bool {
        self.is_refused.load(Relaxed)
    }
}
