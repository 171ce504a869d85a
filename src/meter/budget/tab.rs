//! Keeps a reservation for the next turn of a WebSocket, which is charged turn by turn.

use tokio::sync::{mpsc, watch};

use super::{Amount, Reservation};

#[derive(Clone, Copy, Default)]
struct TabState {
    /// The charges after which the next turn has not been reserved yet.
    pending: usize,
    is_refused: bool,
}

pub struct Tab {
    charges: mpsc::UnboundedSender<Amount>,
    state: watch::Sender<TabState>,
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
        let tab = Self { charges, state: <_>::default() };
        let (state, budget, store) = (tab.state.clone(), first.budget.clone(), first.store.clone());
        let unsettled = first.unsettled.clone().unwrap_or_default();
        tokio::spawn(async move {
            let (mut reservation, mut is_refused) = (Some(first), false);
            while let Some(amount) = queue.recv().await {
                match reservation.take() {
                    Some(reservation) => reservation.charge(amount),
                    // A turn can end after a refusal, before the socket is closed.
                    None if is_refused => {
                        budget.charge_unreserved(amount, &store, unsettled.clone())
                    }
                    None => {}
                }
                if !is_refused && (!queue.is_closed() || !queue.is_empty()) {
                    let next = reserve().await;
                    is_refused = next.is_err();
                    reservation = next.ok().flatten();
                }
                state.send_modify(|state| {
                    *state = TabState { pending: state.pending - 1, is_refused }
                });
            }
        });
        tab
    }

    pub fn charge(&self, amount: Amount) {
        self.state.send_modify(|state| state.pending += 1);
        let _ = self.charges.send(amount);
    }

    /// Waits until the next turn has been reserved or refused. Like any call, it may have to wait
    /// for other calls to release their reservations.
    pub async fn wait_for_reservation(&self) {
        let _ = self.state.subscribe().wait_for(|state| state.pending == 0).await;
    }

    /// Whether the budget has no room for another turn, so that the socket must be closed.
    pub fn is_refused(&self) -> bool {
        self.state.borrow().is_refused
    }
}
